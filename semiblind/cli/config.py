"""`--config`: a command's options from a TOML file.

The parser is the only description of the options, so a new flag is a new key with no more code.
"""

import argparse
import difflib
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from semiblind._errors import InputError
from semiblind._files import read_text
from semiblind._limits import MAX_CONFIG_BYTES

_OTHER_WORDS = {"--dark": "--bias"}  # where it is no mask, a dark frame is meant


def parse_with_config(
    parsers: Mapping[str, argparse.ArgumentParser], command: str, argv: list[str]
) -> argparse.Namespace:
    """Parse the arguments of `command`, taking those not given from its `--config` file."""
    parser = parsers[command]
    path = _config_path(parser, argv)
    settings = _read_settings(path, parsers, command) if path else {}
    for action in settings:
        action.required, action.default = False, argparse.SUPPRESS
    args, unknown = parser.parse_known_intermixed_args(argv)
    if unknown:
        flags = [f"--{key}" for key in _actions_by_key(parser)]
        word = unknown[0].partition("=")[0]
        close = difflib.get_close_matches(_OTHER_WORDS.get(word, word), flags, n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    for action, value in settings.items():
        vars(args).setdefault(action.dest, value)
    return args


def _config_path(parser: argparse.ArgumentParser, argv: list[str]) -> Path | None:
    finder = type(parser)(prog=parser.prog, add_help=False, allow_abbrev=False)
    finder.add_argument("--config", type=Path)
    return finder.parse_known_args(argv)[0].config


def _read_settings(
    path: Path, parsers: Mapping[str, argparse.ArgumentParser], command: str
) -> dict[argparse.Action, Any]:
    text = read_text(path, limit=MAX_CONFIG_BYTES, what="config file")
    actions = _actions_by_key(parsers[command])
    settings = {}
    try:
        for key, value in _entries(tomllib.loads(text), parsers, command).items():
            if key not in actions:
                raise InputError(_unknown_key(key, parsers, command))
            settings[actions[key]] = _convert(actions[key], key, value, path.parent)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value, with text and paths in "
            f"'single quotes', decimal points, and true or false in lower case."
        ) from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return settings


def _entries(document: dict[str, Any], commands: Collection[str], command: str) -> dict[str, Any]:
    """The top-level keys, overridden by those in the table of `command`."""
    entries = _normalized(document)
    tables = {key: entries.pop(key) for key in list(entries) if isinstance(entries[key], dict)}
    for name in tables:
        if name not in commands:
            raise InputError(f"unknown table [{name}]; {_suggestion(name, commands)}")
    return entries | _normalized(tables.get(command, {}))


def _normalized(table: dict[str, Any]) -> dict[str, Any]:
    entries = {}
    for spelling, value in table.items():
        key = _key(spelling)
        if key in entries:
            raise InputError(f"{key!r} is set twice; keep one.")
        entries[key] = value
    return entries


def _key(name: str) -> str:
    return name.lower().replace("_", "-").removeprefix("--")


def _actions_by_key(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    return {
        _key(name): action
        for action in parser._actions
        if action.dest not in ("help", "config")
        for name in action.option_strings or [action.dest]
        if name.startswith("--") or name == action.dest
    }


def _unknown_key(key: str, parsers: Mapping[str, argparse.ArgumentParser], command: str) -> str:
    for other, parser in parsers.items():
        if key in _actions_by_key(parser):
            return f"unknown key {key!r} for {command}; move it to the table [{other}]."
    return f"unknown key {key!r}; {_suggestion(key, _actions_by_key(parsers[command]))}"


def _suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(sorted(known))}."


def _convert(action: argparse.Action, key: str, value: Any, folder: Path) -> Any:
    """What the flag would have stored, had `value` been typed after it."""
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}; use true or false, without quotes.")
        if isinstance(action, argparse.BooleanOptionalAction):
            return value != key.startswith("no-")
        return action.const if value else action.default
    if action.nargs in (None, "?") and not isinstance(action, argparse._AppendAction):
        return _convert_item(action, key, value, folder)
    items = value if isinstance(value, list) else [value]
    count = action.nargs if isinstance(action.nargs, int) else None
    if not items or count not in (None, len(items)):
        raise InputError(f"{key} has {len(items)} values; give {count or 'at least one'}.")
    return [_convert_item(action, key, item, folder) for item in items]


def _convert_item(action: argparse.Action, key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{key} is {value!r}; give one number, or text in quotes.")
    if not str(value).strip():
        raise InputError(f"{key} is empty; give it a value, or leave it out.")
    parse: Any = action.type or str
    try:
        item = parse(str(value))
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{key}: {error}.") from error
    except ValueError as error:
        raise InputError(f"{key} is {value!r}, which is not a valid {parse.__name__}.") from error
    if action.choices is not None and item not in action.choices:
        raise InputError(f"{key} is {value!r}; use one of {', '.join(map(str, action.choices))}.")
    return folder / item.expanduser() if isinstance(item, Path) else item
