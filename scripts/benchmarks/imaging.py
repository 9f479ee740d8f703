"""Time PSF estimation and deconvolution beside their peers. Needs the `benchmark` extra.

Run it alone on the machine. It prints the tables of docs/performance.md.
"""

import argparse
import platform
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import torch

from scripts.benchmarks import deconvolve, estimate
from scripts.benchmarks.timing import Bench


def start_up(bench: Bench) -> str:
    """The time to print the help."""
    command = [sys.executable, "-m", "semiblind", "--help"]
    job = partial(subprocess.run, command, check=True, capture_output=True)
    return f"`semiblind --help` takes {bench.measure(job, 256, 5)[0]:.2f} s.\n"


TABLES = {
    "estimate": estimate.cases,
    "solvers": estimate.rivals,
    "large-estimate": estimate.large,
    "deconvolve": deconvolve.peers,
    "large-deconvolve": deconvolve.large,
    "help": start_up,
}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps")
    parser.add_argument("--scene", type=Path, help="an image to use in place of the simulated Sun")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="sunpy|deepinv")
    bench = Bench(args.device, args.scene)
    print(
        f"torch {torch.__version__} on {args.device}, {platform.machine()}, "
        f"{torch.get_num_threads()} threads.\n"
        f"One 256² FFT takes {bench.fft_seconds(256) * 1e3:.2f} ms.\n"
    )
    for name in args.only:
        print(TABLES[name](bench), flush=True)


if __name__ == "__main__":
    main()
