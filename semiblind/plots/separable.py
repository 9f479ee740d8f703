"""The figure of a separable fit."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from semiblind._arrays import as_tensor, broadcast
from semiblind.plots.figure import new_figure
from semiblind.separable import SeparableFit

_MOST_CURVES = 4


def plot_separable(fit: SeparableFit, data: torch.Tensor, x: Any) -> Figure:
    """The first curves of `data` with their fits and residuals, beside the objective's fall."""
    m = data.shape[-1]
    given = as_tensor(np.arange(m) if x is None else x, "x", torch.float64, "cpu")
    positions = broadcast(given.detach().flatten(), "x", (m,), match=1)
    order = positions.argsort()
    observed, fitted = (
        as_tensor(values.reshape(-1, m)[:_MOST_CURVES], "data", torch.float64, "cpu")[:, order]
        for values in (data, fit.fitted)
    )
    figure = new_figure(10, 4.8)
    axes = figure.subplot_mosaic("fo;ro", height_ratios=[3, 1], width_ratios=[2, 1])
    for index, (points, curve) in enumerate(zip(observed, fitted, strict=True)):
        style: dict[str, Any] = {"color": f"C{index}", "markersize": 3, "alpha": 0.5}
        axes["f"].plot(positions[order], points, ".", **style)
        axes["f"].plot(positions[order], curve, color=f"C{index}")
        axes["r"].plot(positions[order], points - curve, ".", **style)
    count = data.numel() // m
    title = "Data and fit" + f", first {len(fitted)} of {count} curves" * (count > len(fitted))
    axes["f"].set(title=title, ylabel="Value")
    axes["f"].tick_params(labelbottom=False)
    axes["r"].sharex(axes["f"])
    axes["r"].axhline(0, color="black", linewidth=0.8)
    axes["r"].set(xlabel="Sample" if x is None else "x", ylabel="Data − fit")

    excess = np.array([entry.objective for entry in fit.history]) - fit.objective
    axes["o"].plot(np.flatnonzero(excess > 0), excess[excess > 0], "o-", color="black")
    axes["o"].set(title="Progress", xlabel="Iteration", ylabel="Objective above the last")
    axes["o"].set_yscale("log" if (excess > 0).any() else "linear")
    axes["o"].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
