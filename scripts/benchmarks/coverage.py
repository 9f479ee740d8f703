"""How often the 95% interval of the light beyond 10 pixels holds the truth, over noisy trials."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import trange

from scripts.benchmarks.estimation.accuracy import light_beyond
from scripts.benchmarks.estimation.jobs import simulated
from scripts.benchmarks.instruments import INSTRUMENTS
from scripts.benchmarks.reporting import markdown_table
from scripts.benchmarks.timing import Bench


def coverage(bench: Bench, name: str, size: int, trials: int) -> tuple[str, ...]:
    """One instrument's row. The scene stays, and each trial has new noise."""
    job, results = simulated(bench, INSTRUMENTS[name], size), []
    for seed in trange(trials, desc=name, disable=None, leave=False):
        fit = replace(job, frames=job.case.with_new_noise(seed).frames).fit(bench.device)
        results.append((*light_beyond(fit, 10), bool(fit.warnings)))
    shares, stderrs, warned = np.transpose(results)
    misses = shares - job.case.beyond_10
    return (
        f"`{name}`, {job.size}",
        f"{np.mean(abs(misses) < 1.96 * stderrs):.0%}",
        f"{job.case.beyond_10:.2%}",
        f"{misses.mean():+.2%}",
        f"{shares.std():.2%}",
        f"{np.median(stderrs):.2%}",
        f"{warned.mean():.0%}",
    )


def main() -> None:
    """Print the coverage, with the bias and the scatter that explain it."""
    example = "Example: python -m scripts.benchmarks.coverage --only stops --trials 20"
    parser = argparse.ArgumentParser(description=__doc__, epilog=example)
    parser.add_argument("--trials", type=int, default=100, help="exposures of each instrument")
    parser.add_argument("--size", type=int, default=256, help="the side of a frame")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    parser.add_argument("--scene", type=Path, help="an image to use in place of the simulated Sun")
    parser.add_argument(
        "--only", nargs="+", choices=INSTRUMENTS, default=["telescope", "stops"], help="instruments"
    )
    args = parser.parse_args()
    bench = Bench(args.device, args.scene)
    rows = [coverage(bench, name, args.size, args.trials) for name in args.only]
    header = ("Instrument", "Covered", "Truth", "Bias", "Scatter", "Standard error", "Warned")
    print(markdown_table(header, rows), end="")


if __name__ == "__main__":
    main()
