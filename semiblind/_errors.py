"""The one exception and the one warning that the package raises."""

from collections.abc import Collection


class InputError(ValueError):
    """Input that cannot be used. The message says what was found and what to do."""


class SemiblindWarning(UserWarning):
    """A result was computed, but there is something to know before trusting it."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of its allowed words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")
