"""The paper's solar experiment: mixed CG/direct steps beside full CG, from the same plain start."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

from scripts.benchmarks.reporting import experiment_settings, markdown_table
from scripts.benchmarks.timing import make_transit
from scripts.experiments.paper_method import OPTIONS
from scripts.experiments.solar_problem import SolarProblem, Trace
from semiblind.optim import Damping, FullCGStep, MixedStep, NewtonAdjustment, Options
from semiblind.plots.figure import new_figure

MIXED, FULL, ADJUSTED = "Mixed CG/direct", "Full CG", "Mixed, with adjustment"


def compare(settings: dict[str, Any]) -> dict[str, dict[str, Trace]]:
    """The progress of each method, as printed and at its best."""
    solar = SolarProblem(
        make_transit(settings.get("scene"), settings["size"], "periodic"), torch.float64
    )
    run = partial(solar.newton, settings["accuracy"], settings["seconds"])
    run(Options(max_iterations=1), step=MixedStep())  # loads autograd, outside the timed runs

    printed = settings["printed"]
    options = replace(
        OPTIONS,
        gradient_tolerance=0,
        damping=replace(OPTIONS.damping, initial=printed["first_damping"]),
    )
    cg = {"tolerance": printed["cg_tolerance"], "max_iterations": printed["cg_iterations"]}
    mixed = MixedStep(**cg, confine=False)
    as_printed = {
        MIXED: run(options, step=mixed),
        FULL: run(options, step=FullCGStep(**cg, y_scale=printed["y_scale"])),
        ADJUSTED: run(options, step=mixed, adjust=NewtonAdjustment(mixed)),
    }

    tries = [
        run(
            Options(max_iterations=999, damping=Damping(rule=rule)),
            step=FullCGStep(y_scale=None, max_iterations=most),
        )
        for rule in settings["best"]["damping_rules"]
        for most in settings["best"]["cg_iterations"]
    ]
    loose = MixedStep(tolerance=0.1)
    at_best = {
        MIXED: run(Options(), step=loose),
        FULL: min(tries, key=lambda trace: trace.rank),
        ADJUSTED: run(Options(), step=loose, adjust=NewtonAdjustment(MixedStep())),
    }
    return {"As printed": as_printed, "Each at its best": at_best}


def draw(results: dict[str, dict[str, Trace]]) -> Figure:
    """The objective against the iteration and against the time."""
    figure = new_figure(10, 7)
    for (title, traces), (by_step, by_time) in zip(
        results.items(), figure.subplots(2, 2), strict=True
    ):
        for name, trace in traces.items():
            by_step.semilogy(trace.objective, ".-", markersize=3, label=name)
            by_time.semilogy(trace.seconds, trace.objective, ".-", markersize=3)
        by_step.set(title=title, xlabel="Iteration", ylabel="Objective (frames of mean 1)")
        by_time.set(title=title, xlabel="Time (s)")
        by_time.sharey(by_step)
        by_step.legend()
    return figure


def main() -> None:
    """Write the figure and the table."""
    settings, folder = experiment_settings("solar", __doc__)
    results = compare(settings)
    rows = (
        (
            title,
            name,
            len(t.error) - 1,
            f"{t.seconds[-1]:.1f}",
            f"{t.objective[-1]:.0e}",
            f"{t.error[-1]:.0e}",
        )
        for title, traces in results.items()
        for name, t in traces.items()
    )
    table = markdown_table(
        ("Settings", "Method", "Iterations", "Seconds", "Objective", "L1 error"), rows
    )
    draw(results).savefig(folder / "figure.png")
    (folder / "table.md").write_text(table, encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
