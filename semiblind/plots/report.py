"""The one-page report of a PSF fit."""

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from semiblind.imaging.estimation import PSFFit, parameter_rows, remarks, title
from semiblind.imaging.psf import PSF
from semiblind.plots.figure import literal, new_figure
from semiblind.plots.frames import Origin, draw_before_after, draw_residuals
from semiblind.plots.psf import draw_enclosed_energy, draw_profile

_LINE_HEIGHT = 0.21  # inches


def plot_report(
    fit: PSFFit,
    *,
    frame: int = 0,
    unit: str | None = None,
    origin: Origin = "upper",
    truth: PSF | None = None,
) -> Figure:
    """One frame with its residuals, the PSF with its bands, the convergence and the warnings."""
    lines = _text(fit)
    text_height = _LINE_HEIGHT * (len(lines) + 1)
    figure = new_figure(14, 8.4 + text_height)
    rows = figure.add_gridspec(3, 1, height_ratios=[4.3, 3.8, text_height])
    top, middle, bottom = (figure.add_subfigure(rows[row]) for row in range(3))
    figure.suptitle(title(fit), fontweight="bold")

    before, after, residuals = top.subplots(1, 3)
    draw_before_after((before, after), fit, frame, unit, origin)
    draw_residuals(residuals, fit, frame, unit, origin)
    profile, energy, convergence = middle.subplots(1, 3)
    draw_profile(profile, fit.psf, truth)
    draw_enclosed_energy(energy, fit.psf, truth)
    _draw_convergence(convergence, fit)
    for number, (line, color) in enumerate(lines, 1):
        height = 1 - number / (len(lines) + 1)
        bottom.text(0.01, height, literal(line), color=color, fontsize=10.5, va="center")
    return figure


def _text(fit: PSFFit) -> list[tuple[str, str]]:
    scalars = [
        f"{name} = {value} ± {error}."
        for name, value, error in parameter_rows(fit)
        if "[" not in name
    ]
    paragraphs = [(" ".join([*scalars, *remarks(fit)]), "black")]
    paragraphs += [(f"Warning: {warning}", "firebrick") for warning in fit.warnings]
    return [
        (line, color)
        for text, color in paragraphs
        for line in textwrap.wrap(text, 170, subsequent_indent="    ")
    ]


def _draw_convergence(axes: Axes, fit: PSFFit) -> None:
    first = 0
    for history, label in (
        (fit.start_history, "Start, on the dark pixels"),
        (fit.history, "Newton loop"),
    ):
        steps = range(first, first + len(history))
        axes.plot(steps, [entry.objective for entry in history], ".-", label=label)
        first += len(history) - 1
    if any(entry.objective > 0 for entry in fit.start_history):
        axes.set_yscale("log")
    axes.set(title="Convergence", xlabel="Iteration", ylabel="Objective (normalised frames)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    axes.legend()
