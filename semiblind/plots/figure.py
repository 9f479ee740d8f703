"""A blank figure that needs no display and leaves pyplot's state alone."""

import math
from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator


class _NotebookFigure(Figure):
    """Shows itself in Jupyter, which knows plain figures only once pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=80)
        return buffer.getvalue()


def new_figure(width: float, height: float, *, arranged: bool = True) -> Figure:
    """A figure of this size in inches. Having Matplotlib arrange it doubles the time to draw it."""
    return _NotebookFigure(
        figsize=(width, height), dpi=110, layout="constrained" if arranged else None
    )


class _LogTicks(LogLocator):
    """Powers of ten, and finer ticks on an axis too short to hold several."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if low <= 0 or math.log10(high / low) >= 2:
            return super().tick_values(vmin, vmax)
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        ticks = [t for n in powers for m in (1, 2, 5) if low <= (t := m * 10.0**n) <= high]
        return ticks if len(ticks) >= 3 else MaxNLocator(5, steps=[1, 2, 5]).tick_values(low, high)


def use_log_scale(axis: Axis) -> None:
    """With plain labels, as typeset powers of ten take long to draw."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def add_colorbar(axes: Axes, image: Any, label: str, **style: Any) -> None:
    """A bar as tall as the image beside it."""
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(image, cax=bar, label=label, format="{x:g}", **style).minorticks_off()


def literal(text: str) -> str:
    """Escape a user's text, which Matplotlib would otherwise parse as mathematics."""
    return text.replace("$", r"\$")
