"""Time decay fits against their peers, on one thread. Needs the `benchmark` extra."""

import argparse
import os
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time
from typing import Any

import numpy as np
import psutil
import torch
from numpy.typing import NDArray
from scipy.special import kl_div
from threadpoolctl import threadpool_limits

from scripts.benchmarks.decay_peers import SparseQRStep, lbfgsb, pyglotaran
from scripts.benchmarks.reporting import markdown_table
from scripts.experiments.paper_method import OPTIONS, decay_problem
from semiblind import fit_decays
from semiblind.decays.simulate import simulate_decays
from semiblind.optim import BlockQRStep, NewtonSystem, Step, minimize

FIRST_RATES = (0.8, 1.5, 2.7, 5.0)  # for the peers: near those that fit_decays finds for itself
SAME_DEVIANCE = 1e-4


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """A call's result, and the processor seconds that it took."""
    began = process_time()
    return function(*args, **kwargs), process_time() - began


def compare_steps(instances: int) -> str:
    """Algorithm 5 with block QR steps, and with sparse QR of the whole Jacobian."""

    def run(solver: Callable[[NewtonSystem], Step], seed: int) -> tuple[float, float, int]:
        seconds = []

        def step(system: NewtonSystem) -> Step:
            _ = system.free_z  # the loop needs the active set whichever solver it has
            direction, spent = timed(solver, system)
            seconds.append(spent)
            return direction

        case = decay_problem(*simulate_decays(seed), FIRST_RATES)
        return minimize(*case, step=step, options=OPTIONS).objective, sum(seconds), len(seconds)

    rows = []
    for seed in range(instances):
        ours, block, count = run(BlockQRStep(), seed)
        theirs, sparse, steps = run(rival := SparseQRStep(), seed)
        block, sparse, solving = (
            1e3 * block / count,
            1e3 * sparse / steps,
            1e3 * rival.solving / steps,
        )
        times = f"{block:.1f}", f"{sparse:.0f}", f"{sparse / block:.1f}", f"{solving / block:.1f}"
        rows.append([seed, count, *times, f"{abs(ours / theirs - 1):.0e}"])
    header = ["Instance", "Steps", "Block QR, ms", "Sparse QR, ms", "Ratio"]
    return markdown_table([*header, "Without building J", "Objectives differ by"], rows)


def compare_fits(instances: int) -> str:
    """Whole fits, taking turns on each instance. Deviances are computed here, alike for all."""

    def ours(loss: str) -> Callable[..., tuple[NDArray, NDArray]]:
        def fit(time: NDArray, counts: NDArray, _: object) -> tuple[NDArray, NDArray]:
            result = fit_decays(time, counts, components=4, loss=loss)
            return result.rates, result.amplitudes

        return fit

    methods = {
        "`fit_decays`": ours("poisson"),
        "L-BFGS-B, scaled": lbfgsb,
        "`fit_decays`, least squares": ours("gaussian"),
        "pyglotaran, least squares": pyglotaran,
    }
    for method in methods.values():
        method(*simulate_decays(instances), FIRST_RATES)  # loads and compiles what it needs
    runs = np.empty((len(methods), instances, 2))
    for seed in range(instances):
        time, counts = simulate_decays(seed)
        for index, method in enumerate(methods.values()):
            (rates, amplitudes), seconds = timed(method, time, counts, FIRST_RATES)
            mean = amplitudes @ np.exp(-np.outer(rates, time))
            runs[index, seed] = seconds, 2 * kl_div(counts, mean).sum()
    rows = []
    for name, (seconds, deviances) in zip(methods, runs.transpose(0, 2, 1), strict=True):
        excess = deviances - runs[0, :, 1]
        tally = f"{(excess < -SAME_DEVIANCE).sum()}, {(excess > SAME_DEVIANCE).sum()}"
        ratio = np.median(seconds / runs[0, :, 0])
        rows.append(
            [name, f"{np.median(seconds):.3f}", f"{ratio:.1f}", f"{np.median(excess):.2g}", tally]
        )
    header = ["Method", "Median seconds", "Time / first row", "Median excess deviance"]
    return markdown_table([*header, "Instances lower, higher"], rows)


def cost_of(curves: int) -> tuple[float, float]:
    """The seconds and the added peak bytes of one fit. It needs a process of its own."""
    use_one_thread()
    fit_decays(*simulate_decays(1, curves=10), components=4)
    time, counts = simulate_decays(0, curves=curves)
    before = psutil.Process().memory_info().rss
    _, seconds = timed(fit_decays, time, counts, components=4)
    unit = 1 if psutil.MACOS else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - before


def compare_sizes(sizes: list[int]) -> str:
    """Time and memory against the number of curves."""
    # A child of the fork server does not inherit this process's peak memory.
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        costs = list(pool.map(cost_of, sizes))
    rows = (
        [
            n,
            f"{seconds:.2f}",
            f"{1e3 * seconds / n:.2f}",
            f"{peak / 1e6:.0f}",
            f"{peak / n / 1e3:.0f}",
        ]
        for n, (seconds, peak) in zip(sizes, costs, strict=True)
    )
    return markdown_table(["Curves", "Seconds", "ms a curve", "Peak MB", "kB a curve"], rows)


def use_one_thread() -> None:
    """More threads slow L-BFGS-B down, and would make processor time a poor measure."""
    os.environ["NUMBA_NUM_THREADS"] = "1"  # pyglotaran would raise the count for torch too
    torch.set_num_threads(1)
    threadpool_limits(1)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["steps", "fits", "sizes"], help="one table alone")
    parser.add_argument("--instances", type=int, default=20, help="for the whole fits")
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 10_000])
    args = parser.parse_args()
    tables = {
        "sizes": lambda: compare_sizes(args.sizes),
        "fits": lambda: compare_fits(args.instances),
        "steps": lambda: compare_steps(3),
    }
    use_one_thread()
    for name in [args.only] if args.only else tables:
        print(tables[name](), end="", flush=True)


if __name__ == "__main__":
    main()
