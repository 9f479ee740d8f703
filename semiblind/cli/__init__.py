"""The `semiblind` command: parse, call the library, print.

Each command is a module with `add_arguments(parser)` and `run(args) -> int`, listed in
`app.COMMANDS`. Heavy imports stay inside `run`, so that help appears at once.
"""

from semiblind.cli.app import main

__all__ = ["main"]
