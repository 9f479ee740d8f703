"""The paper's decay experiment: Poisson beside least squares, and the cost of adjustment."""

from dataclasses import dataclass, field, replace
from time import process_time
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from scripts.benchmarks.reporting import experiment_settings, markdown_table
from scripts.experiments.paper_method import OPTIONS, decay_problem
from semiblind import fit_decays
from semiblind.decays.simulate import RATES, simulate_decays
from semiblind.optim import BlockQRStep, NewtonAdjustment, PoissonLoss, minimize
from semiblind.plots.figure import new_figure

LOSSES = {"poisson": "Poisson", "weighted": "Variance-weighted least squares"}


@dataclass(frozen=True)
class CountingLoss(PoissonLoss):
    """Notes each evaluation of the objective, those of inner loops included."""

    calls: list[None] = field(default_factory=list)

    def value(self, mean: Tensor, data: Tensor) -> Tensor:
        self.calls.append(None)
        return super().value(mean, data)


def accuracy(size: dict[str, int], instances: int) -> dict[str, tuple[NDArray, NDArray]]:
    """The median and the median absolute deviation of each rate, under each loss."""
    summary = {}
    for loss, label in LOSSES.items():
        cases = (simulate_decays(seed, **size) for seed in range(instances))
        rates = np.array([fit_decays(*case, components=4, loss=loss).rates for case in cases])
        median = np.median(rates, 0)
        summary[label] = median, np.median(np.abs(rates - median), 0)
    return summary


def adjustment_table(size: dict[str, int], settings: dict[str, Any]) -> str:
    """What Algorithms 5 and 7 spend with each depth of adjustment. The depths take turns."""
    costs: dict[int, list] = {depth: [] for depth in settings["inner_iterations"]}
    for seed in range(settings["instances"]):
        problem, y, z = decay_problem(*simulate_decays(seed, **size), settings["first_rates"])
        for depth, runs in costs.items():
            loss, step, began = CountingLoss(), BlockQRStep(), process_time()
            adjust = NewtonAdjustment(step, depth) if depth else None
            result = minimize(
                replace(problem, loss=loss), y, z, step=step, adjust=adjust, options=OPTIONS
            )
            runs.append((result.iterations, len(loss.calls), process_time() - began))
    plain = np.array(next(iter(costs.values())))
    rows = []
    for depth, runs in costs.items():
        iterations, calls, seconds = np.array(runs).T
        ratios = seconds / plain[:, 2]
        spread = f"{np.median(calls):.0f} ({calls.min():.0f} to {calls.max():.0f})"
        faster = f"{(ratios < 1).sum()} of {len(runs)}"
        rows.append(
            [depth, f"{np.median(iterations):.0f}", spread, f"{np.median(ratios):.2f}", faster]
        )
    header = ["Most inner steps", "Iterations", "Evaluations", "Time / first row", "Faster in"]
    return markdown_table(header, rows)


def draw(size: dict[str, int], summary: dict[str, tuple[NDArray, NDArray]]) -> Figure:
    """One curve with its fit, beside the rates that each loss finds."""
    figure = new_figure(11, 4.2)
    sample, bars = figure.subplots(1, 2)
    time, counts = simulate_decays(0, **size)
    fit = fit_decays(time, counts, components=4)
    sample.plot(time, counts[0], ".", color="0.6", markersize=3, label="Counts")
    sample.plot(time, fit.fitted[0], color="black", label="Poisson fit")
    sample.set(title=f"One of {len(counts)} curves", xlabel="Time", ylabel="Counts")
    sample.legend()
    places = np.arange(1, 5)
    for offset, (label, (median, deviation)) in zip((-0.2, 0.2), summary.items(), strict=True):
        bars.bar(places + offset, median, 0.38, yerr=deviation, capsize=3, label=label)
    bars.hlines(RATES, places - 0.45, places + 0.45, color="black", linestyle="--", label="Truth")
    bars.set(title="Median and MAD", xlabel="Component", ylabel="Rate", xticks=places)
    bars.legend()
    return figure


def main() -> None:
    """Write the figure and the tables."""
    settings, folder = experiment_settings("decays", __doc__)
    size = {name: settings[name] for name in ("curves", "samples")}
    summary = accuracy(size, settings["instances"])
    rows = (
        [label, *(f"{median:.2f} ± {mad:.2f}" for median, mad in zip(*values, strict=True))]
        for label, values in summary.items()
    )
    tables = markdown_table(["Median ± MAD", *(f"Rate {rate:g}" for rate in RATES)], rows)
    tables += adjustment_table(size, settings["adjustment"])
    (folder / "table.md").write_text(tables, encoding="utf-8")
    draw(size, summary).savefig(folder / "figure.png")
    print(tables, end="")


if __name__ == "__main__":
    main()
