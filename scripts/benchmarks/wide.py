"""Deconvolve with wide kernels and default settings, beside scikit-image at its best.

Each peer gets the better of the bare frame and a mirror-padded one, and Richardson-Lucy is stopped
at its best iteration. Both choices are made against the truth, and neither counts in the time.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal
from skimage.restoration import richardson_lucy, unsupervised_wiener

from scripts.benchmarks.reporting import markdown_table
from scripts.benchmarks.wide_cases import FLAWS, JUDGING, TUNING, Case, cases
from semiblind import Deconvolver

MOST_ITERATIONS = 500
Score = tuple[float, float]  # the error over the input's, and the processor seconds


def score(case: Case, job: Callable[[], np.ndarray], inside: tuple[slice, ...] = ()) -> Score:
    """Run a job that restores the case's frame."""
    began = time.process_time()
    image = job()[inside]
    return case.error(image) / case.error(case.frame), time.process_time() - began


def ours(case: Case) -> Score:
    """With no setting at all."""
    return score(case, lambda: np.asarray(Deconvolver(case.kernel).solve(case.frame).images))


def lucy(case: Case) -> Score:
    """Its iteration is repeated here to find the best count, as it has no callback."""
    kernel, scores = case.kernel.astype("f4"), []
    for frame, inside in _framings(case.frame.clip(0), kernel.shape):
        z, errors = np.full_like(frame, 0.5), []
        while len(errors) < min(2 * np.argmin(errors or [0]) + 10, MOST_ITERATIONS):
            ratio = frame / (signal.fftconvolve(z, kernel, "same") + 1e-12)
            z *= signal.fftconvolve(ratio, np.flip(kernel), "same")
            errors.append(np.nan_to_num(case.error(z[inside]), nan=np.inf))
        job = partial(richardson_lucy, frame, kernel, np.argmin(errors) + 1, clip=False)
        scores.append(score(case, job, inside))
    return min(scores)


def wiener(case: Case) -> Score:
    """Clipped at zero, as ours is. It has no 3-D mode, so a volume goes plane by plane."""
    kernel = case.kernel.sum(0) if case.kernel.ndim == 3 else case.kernel

    def run(frame: np.ndarray) -> np.ndarray:
        if frame.ndim == 3:
            return np.stack([*map(run, frame)])
        return unsupervised_wiener(frame, kernel, clip=False, rng=0)[0].clip(0)

    framings = _framings(case.frame, [0] * (case.frame.ndim - 2) + [*kernel.shape])
    return min(score(case, partial(run, frame), inside) for frame, inside in framings)


def _framings(
    frame: np.ndarray, margins: Sequence[int]
) -> list[tuple[np.ndarray, tuple[slice, ...]]]:
    padded = np.pad(frame, [(n, n) for n in margins], "symmetric")
    return [(frame, ()), (padded, tuple(slice(n, -n or None) for n in margins))]


METHODS = {"semiblind": ours, "Richardson-Lucy, best stop": lucy, "unsupervised_wiener": wiener}


def report(all_cases: list[Case], scores: dict[str, np.ndarray]) -> str:
    """Tables of the errors over the input's, with the worst cases named."""
    flaws, own = np.array([case.flaw for case in all_cases]), scores["semiblind"][:, 0]
    overall, by_flaw = [], []
    for name, (errors, seconds) in ((name, table.T) for name, table in scores.items()):
        worst = all_cases[errors.argmax()]
        overall.append(
            (
                name,
                f"{np.median(errors):.3f}",
                f"{errors.max():.2f} ({worst.scene}; {worst.flaw})",
                (errors > 1.02).sum(),
                f"{np.median(own / errors):.3f} ({(own / errors).max():.2f})",
                f"{np.median(seconds):.2f}",
            )
        )
        by_flaw.append((name, *(f"{np.median(errors[flaws == flaw]):.2f}" for flaw in FLAWS)))
    header = (f"{len(all_cases)} cases", "Median", "Worst", "Over 1.02")
    header += ("Ours over it: median (worst)", "Median seconds")
    return markdown_table(header, overall) + markdown_table(("Median", *FLAWS), by_flaw)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that SEMIBLIND_TEST_DATA names")
    parser.add_argument("--tuning", action="store_true", help="the scenes to choose constants on")
    args = parser.parse_args()
    all_cases = list(cases(TUNING if args.tuning else JUDGING, args.data))
    scores = {name: np.array([*map(method, all_cases)]) for name, method in METHODS.items()}
    print(report(all_cases, scores))


if __name__ == "__main__":
    main()
