"""Frames before and after correction, and the residuals in the dark region."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, SymmetricalLogLocator
from numpy.typing import NDArray

from semiblind._arrays import as_tensor
from semiblind._errors import InputError
from semiblind.imaging.estimation import PSFFit
from semiblind.plots.figure import literal, new_figure

Origin = Literal["upper", "lower"]
_OUTLINE = "#00e5ff"


def plot_before_after(fit: PSFFit, *, frame: int = 0) -> Figure:
    """One frame as observed and as corrected, on one scale."""
    figure = new_figure(9.6, 4.3)
    draw_before_after(figure.subplots(1, 2), fit, frame, None, "upper")
    return figure


def draw_before_after(
    pair: Sequence[Axes], fit: PSFFit, frame: int, unit: str | None, origin: Origin
) -> None:
    """The scale is logarithmic down to about the stray light's level, and linear below it."""
    before, after, dark = (_plane(x, frame) for x in (fit.frames, fit.images, fit.dark))
    top = max(float(np.nanpercentile([before, after], 99.9)), 1e-30)
    stray = np.nanmedian(before[dark > 0]) if dark.any() else 0
    norm = AsinhNorm(
        linear_width=np.clip(np.nan_to_num(stray) / 2, top / 2e3, top), vmin=0, vmax=top
    )
    for axes, plane, title in zip(pair, (before, after), ("Observed", "Corrected"), strict=True):
        image = axes.imshow(plane, norm=norm, cmap="inferno", origin=origin)
        if dark.any() and not dark.all():
            axes.contour(dark, [0.5], colors=_OUTLINE, linewidths=0.7)
        axes.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)")
    name = f"Frame {frame} as observed" if np.prod(fit.images.shape[:-2]) > 1 else "Observed"
    pair[0].set_title(f"{name}, with the mask's outline")
    pair[1].figure.colorbar(
        image,
        ax=pair[1],
        label=f"Brightness ({_label(unit)})",
        ticks=SymmetricalLogLocator(base=10, linthresh=10 ** np.ceil(np.log10(norm.linear_width))),
        format=FuncFormatter(lambda value, _: f"{value:g}"),
        shrink=0.9,
    )


def draw_residuals(axes: Axes, fit: PSFFit, frame: int, unit: str | None, origin: Origin) -> None:
    """Observed less predicted light, zoomed in on the dark pixels."""
    residuals = _plane(fit.residuals, frame)
    rows, columns = np.nonzero(np.isfinite(residuals))
    limit = 3 * fit.residual_rms or 1.0
    image = axes.imshow(residuals, vmin=-limit, vmax=limit, cmap="RdBu_r", origin=origin)
    if rows.size:
        span = (rows.min() - 2, rows.max() + 2)
        axes.set(xlim=(columns.min() - 2, columns.max() + 2))
        axes.set(ylim=span if origin == "lower" else span[::-1])
    axes.set(title="Residuals in the dark region", xlabel="x (pixels)", ylabel="y (pixels)")
    axes.set_facecolor("0.8")
    label = f"Observed − predicted ({_label(unit)})"
    axes.figure.colorbar(image, ax=axes, label=label, extend="both", shrink=0.9)


def _plane(stack: Any, frame: int) -> NDArray[np.float64]:
    planes = stack.reshape(-1, *stack.shape[-2:])
    if not -len(planes) <= frame < len(planes):
        raise InputError(f"frame is {frame}, but the fit has {len(planes)} frames.")
    return as_tensor(planes[frame], "frame", torch.float32, "cpu").double().numpy()


def _label(unit: str | None) -> str:
    return literal(unit) if unit else "data units"
