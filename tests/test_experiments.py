"""The paper's findings, from the scripts that report them."""

import importlib
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from semiblind import simulate_transit
from semiblind.decays.simulate import RATES, simulate_decays
from semiblind.optim import (
    BlockQRStep,
    DenseStep,
    FullCGStep,
    MixedStep,
    NewtonAdjustment,
    Options,
    PoissonLoss,
    minimize,
)

ROOT = Path(__file__).parent.parent


@pytest.fixture
def script():
    return lambda name: importlib.import_module(f"scripts.experiments.{name}")


def test_the_toy_problem_is_a_real_convolution(script):
    size, width, (y, z) = 101, 7, (0.7, 1.3)
    kernel, box = y * np.eye(size)[0] + (1 - y) / size, z * (np.arange(size) < width)
    blurred = np.fft.ifft(np.fft.fft(kernel) * np.fft.fft(box)).real
    problem = script("toy").toy_problem(width / size, PoissonLoss(), [y, z])
    torch.testing.assert_close(problem.data[0], torch.tensor(blurred[[0, -1]]))


def test_adjustment_frees_the_toy_problem_from_the_ratio(script):
    toy = script("toy")
    settings = tomllib.loads((ROOT / "configs/experiments/toy.toml").read_text(encoding="utf-8"))

    def needed(loss, method):
        problems = (toy.toy_problem(ratio, loss, settings["truth"]) for ratio in (1e-2, 1e-6))
        return [
            toy.iterations_needed(toy.iterates(p, method, settings), settings) for p in problems
        ]

    wide, narrow = needed(toy.UnweightedHuber(0.3), "Full update")
    assert narrow > 10 * wide
    assert np.ptp(needed(toy.UnweightedHuber(0.3), "With adjustment")) <= 1
    assert max(needed(PoissonLoss(), "Full update")) <= 10


def test_block_qr_follows_the_full_update(script):
    paper = script("paper_method")
    case = paper.decay_problem(*simulate_decays(0, curves=12, samples=150), [0.8, 1.5, 2.7, 5])
    options = replace(paper.OPTIONS, max_iterations=15)
    block, full = (minimize(*case, step=s, options=options) for s in (BlockQRStep(), DenseStep()))
    assert block.objective == pytest.approx(full.objective, rel=1e-8)
    assert block.objective < 0.8 * block.history[0].objective


def test_adjustment_costs_the_decays_more_evaluations_than_it_saves(script):
    paper, experiment = script("paper_method"), script("decays")
    problem, y, z = paper.decay_problem(*simulate_decays(0, samples=200), [0.8, 1.5, 2.7, 5])
    counts = []
    for adjust in None, NewtonAdjustment(BlockQRStep(), 1), NewtonAdjustment(BlockQRStep(), 100):
        loss = experiment.CountingLoss()
        parts = {"step": BlockQRStep(), "adjust": adjust, "options": paper.OPTIONS}
        assert minimize(replace(problem, loss=loss), y, z, **parts).converged
        counts.append(len(loss.calls))
    assert counts == sorted(counts)


def test_the_poisson_loss_finds_the_rates_better_than_weighted_least_squares(script):
    summary = script("decays").accuracy({"curves": 100, "samples": 1000}, instances=5)
    poisson, weighted = (np.abs(np.log(median / RATES)) for median, _ in summary.values())
    assert poisson.max() < weighted.max() / 2


def test_the_mixed_step_needs_fewer_iterations_than_full_cg_on_the_solar_problem(script):
    settings = tomllib.loads((ROOT / "configs/experiments/solar.toml").read_text(encoding="utf-8"))
    solar = script("solar_problem").SolarProblem(
        simulate_transit(48, boundary="periodic"), torch.float64
    )
    mixed, full = (
        solar.newton(settings["accuracy"], np.inf, Options(max_iterations=20), step=step)
        for step in (MixedStep(), FullCGStep())
    )
    assert mixed.error[-1] < settings["accuracy"] < full.error[-1]
