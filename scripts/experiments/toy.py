"""The paper's toy problem: a curved valley, followed with and without trial point adjustment.

A box of height z covers a share ρ of a periodic signal. The kernel keeps a share y of the light in
place and spreads the rest evenly, so the blurred signal takes two values: on the box, and off it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from scripts.benchmarks.reporting import experiment_settings, markdown_table
from semiblind.optim import (
    BlockQRStep,
    Box,
    Damping,
    GaussianLoss,
    HuberLoss,
    Loss,
    NewtonAdjustment,
    NewtonSystem,
    Options,
    PoissonLoss,
    Problem,
    Step,
    minimize,
)
from semiblind.plots.figure import new_figure
from semiblind.separable.basis import AutogradBasis

METHODS = {"Full update": None, "With adjustment": NewtonAdjustment(BlockQRStep())}


@dataclass(frozen=True)
class UnweightedHuber(HuberLoss):
    """The Huber loss with the plain Gauss-Newton model JᵀJ."""

    weight = GaussianLoss.weight

    def residual(self, mean: Tensor, data: Tensor) -> Tensor:
        return (mean - data).clamp(-self.threshold, self.threshold)


def toy_problem(ratio: float, loss: Loss, truth: list[float]) -> Problem:
    """The noiseless problem at ρ = `ratio`."""

    def basis(y: Tensor) -> Tensor:
        return torch.stack([y + (1 - y) * ratio, (1 - y) * ratio])

    data = truth[1] * basis(torch.tensor(truth[:1], dtype=torch.float64)).T
    return Problem(
        lambda y: AutogradBasis(basis, y),
        data,
        loss=loss,
        weights=data.new_tensor([ratio, 1 - ratio]),
        y_bounds=Box(0.0, 1.0),
        z_bounds=Box(0.0),
    )


def iterates(problem: Problem, method: str, settings: dict[str, Any]) -> NDArray:
    """The points (y, z) of Algorithm 4."""
    points = []

    def step(system: NewtonSystem) -> Step:
        points.append([float(system.point.y), float(system.point.z)])
        return BlockQRStep(confine=False)(system)

    y, z = torch.tensor(settings["start"], dtype=torch.float64).view(2, 1)
    options = Options(damping=Damping(initial=0), active_margin=2.2e-14, tolerance=0)
    options = replace(options, max_iterations=settings["max_iterations"])
    result = minimize(problem, y, z[None], step=step, adjust=METHODS[method], options=options)
    return np.array([*points, [float(result.y), float(result.z)]])


def errors(path: NDArray, settings: dict[str, Any]) -> NDArray:
    """The distance of each point from the truth."""
    return np.linalg.norm(path - settings["truth"], axis=1)


def iterations_needed(path: NDArray, settings: dict[str, Any]) -> int | str:
    """The first iteration that is within the accuracy."""
    close = np.flatnonzero(errors(path, settings) < settings["accuracy"])
    return int(close[0]) if len(close) else f"not within {len(path) - 1}"


def draw_landscape(axes: Axes, problem: Problem, height: float) -> Any:
    """The logarithm of the objective over y and z."""
    y, z = torch.linspace(0.002, 0.998, 400).double(), torch.linspace(0.005, height, 400).double()
    means = z[:, None, None] * torch.stack([problem.model(v[None]).matrix[:, 0] for v in y])
    objective = (problem.loss.value(means, problem.data) * problem.weights).sum(-1)
    levels = (objective / objective.max()).clamp(min=1e-8).log10()
    return axes.pcolormesh(y, z, levels, cmap="gray", vmin=-8, vmax=0, rasterized=True)


def draw(cases: dict[str, tuple[Problem, dict[str, NDArray]]], settings: dict[str, Any]) -> Figure:
    """A row for each case: the path of each method over the landscape, then their errors."""
    figure = new_figure(12, 3.1 * len(cases))
    grid = figure.subplots(len(cases), len(METHODS) + 1, squeeze=False)
    for row, (title, (problem, paths)) in zip(grid, cases.items(), strict=True):
        height = 1.1 * max(2.0, *(path[:, 1].max() for path in paths.values()))
        for index, (method, path) in enumerate(paths.items()):
            image = draw_landscape(row[index], problem, height)
            row[index].plot(*path.T, ".-", color=f"C{index}", linewidth=1)
            row[index].plot(*settings["truth"], "x", color="C3", markersize=9)
            row[index].set(title=f"{title}\n{method}", xlabel="y", ylabel="z")
            row[-1].semilogy(errors(path, settings).clip(min=1e-16), ".-", label=method)
        figure.colorbar(image, ax=row[-2], label="log₁₀ (F / largest F)")
        row[-1].set(xlabel="Iteration", ylabel="Distance from the truth", ylim=(1e-10, 1e2))
        row[-1].legend()
    return figure


def main() -> None:
    """Write the figure and the table."""
    settings, folder = experiment_settings("toy", __doc__)
    threshold = settings["huber_threshold"]
    losses = {
        "Huber, model JᵀJ": UnweightedHuber(threshold),
        "Huber, model JᵀWJ": HuberLoss(threshold),
        "Poisson": PoissonLoss(),
    }
    cases, rows = {}, []
    for name, loss in losses.items():
        for ratio in settings["ratios"]:
            problem = toy_problem(ratio, loss, settings["truth"])
            paths = {method: iterates(problem, method, settings) for method in METHODS}
            cases[f"{name}, ρ = {ratio:g}"] = problem, paths
            rows.append(
                [name, f"{ratio:g}", *(iterations_needed(p, settings) for p in paths.values())]
            )
    table = markdown_table(["Loss", "ρ", *METHODS], rows)
    (folder / "table.md").write_text(table, encoding="utf-8")
    draw(cases, settings).savefig(folder / "figure.png")
    print(table, end="")


if __name__ == "__main__":
    main()
