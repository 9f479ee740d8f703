"""Hidden folders in which outputs are written until they are whole.

A run holds a lock in its folder for as long as it lives, and the system lets go of that lock
however the run ends. So a later run can tell what a killed one left from what a live one is using.
"""

import errno
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_NAME = re.compile(r"\.partial-[0-9a-f]{16}")


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Yield an empty folder, hidden within `parent`, that is removed after the block."""
    while True:
        hidden = parent / f".partial-{secrets.token_hex(8)}"
        try:
            hidden.mkdir()
            if lock := _claim(hidden):
                with lock:
                    (hidden / "new").mkdir()
                    yield hidden / "new"
                return
        finally:
            shutil.rmtree(hidden, ignore_errors=True)


def remove_abandoned(parent: Path) -> None:
    """Remove the staging folders in `parent` whose runs are dead."""
    for hidden in parent.glob(".partial-*"):
        if _NAME.fullmatch(hidden.name) and not hidden.is_symlink():
            with suppress(OSError), _unowned(hidden / "lock"):
                shutil.rmtree(hidden)


def _claim(hidden: Path) -> BinaryIO | None:
    """The held lock, or None if another run has just taken the new folder for an abandoned one."""
    try:
        lock = (hidden / "lock").open("ab")
    except FileNotFoundError:
        return None
    try:
        _lock(lock)
        lost = not (hidden / "lock").exists()
    except OSError as error:  # where there are no locks, no other run can take one either
        lost = error.errno in (errno.EAGAIN, errno.EACCES)
    if lost:
        lock.close()
    return None if lost else lock


@contextmanager
def _unowned(path: Path) -> Iterator[None]:
    """Raise an `OSError` unless the lock is known to be free."""
    if sys.platform == "win32":
        path.unlink(missing_ok=True)  # Windows refuses while the owner has it open
        yield
    else:
        with path.open("ab") as lock:
            _lock(lock)
            yield


def _lock(file: BinaryIO) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
