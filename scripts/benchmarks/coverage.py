"""How often the 95% intervals of `estimate_psf` hold the truth, over noisy trials."""

import argparse
from pathlib import Path

import numpy as np
from tqdm import trange

from scripts.benchmarks.reporting import markdown_table
from scripts.benchmarks.timing import NOISE, make_transit
from semiblind import estimate_psf

RADII = (3, 10, 30)


def main() -> None:
    """Print the coverage for α and for the enclosed energy at a few radii."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--boundary", default="periodic")
    parser.add_argument("--scene", type=Path, help="an image to use in place of the simulated Sun")
    args = parser.parse_args()

    transit = make_transit(args.scene, args.size, args.boundary)
    truth = np.r_[transit.psf.alpha, transit.psf.enclosed_energy(RADII).value]
    rng, scores = np.random.default_rng(0), []
    for _ in trange(args.trials, disable=None, leave=False):
        frames = rng.normal(transit.frames, NOISE * transit.frames.mean())
        fit = estimate_psf(frames, transit.dark, boundary=args.boundary, dtype="float32")
        energy = fit.psf.enclosed_energy(RADII)
        errors = np.r_[fit.psf.alpha, energy.value] - truth
        scores.append(errors / np.r_[fit.stderr["alpha"], energy.stderr])
    covered = (np.abs(scores) < 1.96).mean(0)
    header = ("Boundary", "α", *(f"Energy within {radius} px" for radius in RADII))
    print(markdown_table(header, [(args.boundary, *(f"{share:.0%}" for share in covered))]))


if __name__ == "__main__":
    main()
