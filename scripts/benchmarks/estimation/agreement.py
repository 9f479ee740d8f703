"""Whether a device, in float32, finds what the CPU finds in float64, for every kind of model."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from scripts.benchmarks.estimation.accuracy import light_beyond
from scripts.benchmarks.estimation.jobs import FLAGS, Job, simulated
from scripts.benchmarks.instruments import INSTRUMENTS
from scripts.benchmarks.reporting import markdown_table
from scripts.benchmarks.timing import Bench, make_transit
from semiblind import PowerLawPSF, SemiblindWarning, deconvolve, fit_decays

# Limits on a difference that would not matter to a user. They are not tuned on any GPU.
_STANDARD_ERRORS = 0.2
_RELATIVE = 0.005
DIFFERS = "DIFFERS"

# A run takes a device and a precision. It gives an array, and a figure with its standard error.
Run = Callable[[str, str], tuple[np.ndarray, tuple[float, float] | None]]


class Moffat(nn.Module):
    """A user's own model: a sharp core, and Moffat's profile for the wings."""

    def __init__(self) -> None:
        super().__init__()
        self.height, self.power = (nn.Parameter(torch.tensor(start)) for start in (1e-3, 1.2))
        self.bounds = {"height": (0, 1), "power": (0.5, 4)}

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return ((x == 0) & (y == 0)) + self.height * (1 + (x**2 + y**2) / 16) ** -self.power


def agreement(bench: Bench) -> str:
    """A row for each model. One that fails on the device is reported, and the rest still run."""
    with warnings.catch_warnings(action="ignore", category=SemiblindWarning):
        rows = [(name, *compare(run, bench.device)) for name, run in _runs(bench)]
    header = (f"{bench.device} in float32, against the CPU in float64", "Relative difference")
    return markdown_table((*header, "Standard errors apart", "Verdict"), rows)


def compare(run: Run, device: str) -> tuple[str, str, str]:
    """The relative difference of the arrays, that of the figures, and the verdict."""
    expected, figure = run("cpu", "float64")
    try:
        found, other = run(device, "float32")
    except (RuntimeError, TypeError) as fault:  # what torch raises for a device's limits
        return "", "", f"{DIFFERS}: " + str(fault).partition("\n")[0]
    relative = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    apart = abs(other[0] - figure[0]) / figure[1] if figure else 0
    agrees = relative < _RELATIVE and apart < _STANDARD_ERRORS
    return f"{relative:.0e}", f"{apart:.3f}" if figure else "", "agrees" if agrees else DIFFERS


def _runs(bench: Bench) -> Iterator[tuple[str, Run]]:
    for name, job in _jobs(bench).items():
        yield name, partial(_estimate, job)

    rng, kernel = np.random.default_rng(0), np.outer(*2 * [signal.windows.gaussian(17, 2)])
    scene = make_transit(bench.scene, 128, "reflect").scene[0]
    counts = rng.poisson(signal.convolve2d(scene, kernel / kernel.sum(), "same", "symm"))
    for loss in ("gaussian", "poisson", "huber"):
        yield f"A wide kernel, {loss} loss", partial(_deconvolve, counts, kernel, loss)

    time = np.linspace(0, 8, 200)
    curves = rng.poisson(rng.uniform(0, 300, (20, 2)) @ np.exp(-np.outer([0.5, 3], time)))
    yield "Decay rates", partial(_decays, time, curves)


def _jobs(bench: Bench) -> dict[str, Job]:
    plain = {name: simulated(bench, instrument, 256) for name, instrument in INSTRUMENTS.items()}
    telescope, small = plain["telescope"], simulated(bench, INSTRUMENTS["telescope"], 96)
    transit = make_transit(bench.scene, 128, "periodic", noisy=True)
    return {
        "A telescope": telescope,
        "Beam stops, found, with a flat": replace(plain["stops"], dark="auto"),
        **{f"`--{flag}`": plain[name].with_flag(flag) for name, flag in FLAGS.items()},
        "`--measure-core`, then `--sharpen`": telescope.with_flag("measure_core"),
        "`--offset`": telescope.with_flag("offset"),
        "`--loss poisson`": telescope.using(loss="poisson", gain=1 / telescope.case.photon),
        "`--loss huber`": telescope.using(loss="huber"),
        "`--elliptical`": telescope.using(psf=PowerLawPSF(ellipticity=(0, 0))),
        "A user's module": small.using(psf=Moffat()),
        "The paper's case": Job(transit.frames, transit.dark).using(boundary="periodic"),
    }


def _estimate(job: Job, device: str, dtype: str) -> tuple[np.ndarray, tuple[float, float]]:
    fit = job.using(dtype=dtype).fit(device)
    sharpen = fit.core is not None
    images = job.correct(fit, device, dtype=dtype, sharpen=sharpen) if job.case else fit.images
    return images, light_beyond(fit, 10)


def _deconvolve(image: np.ndarray, kernel: np.ndarray, loss: str, device: str, dtype: str) -> tuple:
    return deconvolve(image, kernel, loss=loss, device=device, dtype=dtype), None


def _decays(time: np.ndarray, curves: np.ndarray, device: str, dtype: str) -> tuple:
    return fit_decays(time, curves, components=2, device=device, dtype=dtype).rates, None
