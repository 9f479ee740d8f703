"""Errors and warnings as single plain lines on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from semiblind._errors import SemiblindWarning


def print_error(message: str) -> None:
    """Say why something failed."""
    _print(f"semiblind: error: {message}")


def print_warning(message: str) -> None:
    """Say what to know before trusting a result."""
    _print(f"semiblind: warning: {message}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each distinct `SemiblindWarning` once, without its place in the source."""
    seen = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, SemiblindWarning):
            show_other(message, category, *args, **kwargs)
        elif str(message) not in seen:
            seen.add(str(message))
            print_warning(str(message))

    with warnings.catch_warnings(action="always", category=SemiblindWarning):
        warnings.showwarning = show
        yield


def _print(line: str) -> None:
    from tqdm import tqdm

    tqdm.write(line, file=sys.stderr)  # above any progress bar
