"""The card that a result shows in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape


def card(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    notes: Iterable[str] = (),
    warnings: Iterable[str] = (),
) -> str:
    """A title, some notes, a table and a list of warnings. All of it is escaped."""

    def tags(name: str, texts: Iterable[str]) -> str:
        return "".join(f"<{name}>{escape(text)}</{name}>" for text in texts)

    body = "".join(f"<tr>{tags('td', row)}</tr>" for row in rows)
    table = f"<table><thead><tr>{tags('th', header)}</tr></thead><tbody>{body}</tbody></table>"
    items = tags("li", (f"Warning: {warning}" for warning in warnings))
    return f"<div>{tags('strong', [title])}{tags('p', notes)}{table}<ul>{items}</ul></div>"
