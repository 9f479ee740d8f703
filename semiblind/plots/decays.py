"""The figure of a decay fit."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from semiblind._arrays import as_tensor
from semiblind.decays.diagnostics import SummedCurve
from semiblind.decays.model import Floats
from semiblind.decays.result import DecayFit
from semiblind.plots.figure import literal, new_figure


def plot_decays(fit: DecayFit, summed: SummedCurve, time_unit: str | None) -> Figure:
    """The summed curve, its components and residuals, and a map or histogram of mean lifetimes."""
    unit = literal(time_unit or "")
    in_unit = f" ({unit})" if unit else ""
    lifetimes = as_tensor(fit.mean_lifetime, "lifetimes", torch.float64, "cpu").numpy()
    several = lifetimes.size > 1
    figure = new_figure(11 if several else 7.5, 5.2)
    axes = figure.subplot_mosaic(
        "ddl;rrl" if several else "d;r", height_ratios=[3, 1], gridspec_kw={"wspace": 0.05}
    )
    labels = [f"Lifetime {value:.3g} {unit}" for value in fit.lifetimes.tolist()]
    _draw_decay(axes["d"], summed, [*labels, "Background"])
    axes["d"].set_title(f"Sum of {lifetimes.size} curves" if several else "Decay")
    axes["r"].sharex(axes["d"])
    axes["r"].plot(summed.time, summed.residuals, ".", color="0.45", markersize=2.5)
    axes["r"].axhline(0, color="black", linewidth=0.8)
    axes["r"].set(xlabel=f"Time{in_unit}", ylabel="Residual / noise")
    if several:
        _draw_lifetimes(axes["l"], lifetimes, f"Mean lifetime{in_unit}")
    return figure


def _draw_decay(axes: Axes, summed: SummedCurve, labels: list[str]) -> None:
    fitted = summed.parts.sum(0)
    axes.plot(summed.time, summed.counts, ".", color="0.6", markersize=3, label="Data")
    axes.plot(summed.time, fitted, color="black", linewidth=1.2, label="Fit")
    for part, label in zip(summed.parts, labels, strict=False):
        axes.plot(summed.time, part, "--", linewidth=1.2, label=label)
    if summed.counts.min() >= 0 and (positive := summed.counts[summed.counts > 0]).size:
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(max(positive.min() / 2, positive.max() / 1e7), 2 * positive.max())
    axes.set_ylabel("Counts")
    axes.tick_params(labelbottom=False)
    axes.legend(loc="upper right")


def _draw_lifetimes(axes: Axes, lifetimes: Floats, label: str) -> None:
    known = lifetimes[np.isfinite(lifetimes)]
    low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
    if lifetimes.ndim == 2:
        image = axes.imshow(lifetimes, vmin=low, vmax=high, interpolation="nearest")
        axes.figure.colorbar(image, ax=axes, label=label, extend="both", shrink=0.7)
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    else:
        # One component gives every curve the same lifetime, but for round-off.
        edges = np.linspace(0.99 * known.min(), 1.01 * known.max(), 31) if known.size else [0, 1]
        axes.hist(known, list(edges), color="0.45")
        axes.set(xlabel=label, ylabel="Curves")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title("Amplitude-weighted lifetimes")
