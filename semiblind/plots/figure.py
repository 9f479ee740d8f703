"""A blank figure that needs no display and leaves pyplot's state alone."""

from io import BytesIO

from matplotlib.figure import Figure


class _NotebookFigure(Figure):
    """Shows itself in Jupyter, which knows plain figures only once pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=80)
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches."""
    return _NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")


def literal(text: str) -> str:
    """Escape a user's text, which Matplotlib would otherwise parse as mathematics."""
    return text.replace("$", r"\$")
