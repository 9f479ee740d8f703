"""The table of commands, and what becomes of their errors."""

import argparse
import atexit
import gc
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from itertools import pairwise
from typing import NoReturn

from semiblind import __version__
from semiblind._errors import InputError
from semiblind._memory import is_out_of_memory
from semiblind.cli.config import parse_with_config
from semiblind.cli.console import any_code_page, plain_warnings, print_error

COMMANDS: dict[str, str] = {
    # The name of a module in this package, and one line of help.
    "demo": "Simulate a solar transit, recover its PSF and compare that with the truth.",
    "estimate": "Find the PSF from frames in which a part of the scene is black.",
    "deconvolve": "Remove a PSF from images, or from stacks of any size.",
    "decays": "Fit shared rates to decay curves, or to a lifetime image.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Returns:
        0 on success, 1 if results were written but did not converge, 2 for bad input or too
        little memory, and 128 plus the signal's number if interrupted.
    """
    with any_code_page():
        return _run(list(sys.argv[1:] if argv is None else argv), own_process=argv is None)


def _run(argv: list[str], *, own_process: bool) -> int:
    try:
        with _interrupt_on_sigterm(), plain_warnings():
            args = _parse(argv)
            if own_process:
                _load_torch()
            return args.run(args)
    except (ValueError, OSError) as error:
        print_error(str(error))
        return 2
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        print_error(
            "Out of memory. Give less data at once or, where the command has them, lower --memory "
            "or use --dtype float32 or --device cpu."
        )
        return 2
    except KeyboardInterrupt as interrupt:
        print_error("interrupted")
        return 128 + (signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)


def _load_torch() -> None:
    """Import torch, which every command needs, out of the garbage collector's sight.

    Its objects live to the end. Searching them for garbage again and again, and once more at the
    exit, would take a quarter of a short command's time.
    """
    gc.disable()
    try:
        import_module("torch")
        gc.freeze()
    finally:
        gc.enable()
    atexit.register(gc.freeze)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="semiblind",
        description="Measure an instrument's stray light from occulted frames, and remove it.",
        epilog="Example: semiblind demo -o demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"semiblind {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        module = import_module(f"semiblind.cli.{name}")
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    for before, word in pairwise(argv):
        # An unset shell variable would otherwise name the working folder.
        if not word or (word.startswith("--") and word.endswith("=")):
            raise InputError(f"The value after {word or before} is empty.")
    if argv and argv[0] in COMMANDS:
        return parse_with_config(commands.choices, argv[0], argv[1:])
    return parser.parse_args(argv)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that it unwinds and cleans up as Ctrl-C does."""


@contextmanager
def _interrupt_on_sigterm() -> Iterator[None]:
    def interrupt(*_: object) -> NoReturn:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():  # only it may handle signals
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
