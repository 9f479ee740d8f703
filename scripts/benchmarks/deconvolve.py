"""The tables of `benchmark.py` on deconvolution. Times are for one frame of a stack."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import psutil
import torch

from scripts.benchmarks.reporting import markdown_table
from scripts.benchmarks.timing import Bench, in_a_new_process, make_transit
from semiblind import deconvolve
from semiblind.imaging.simulate import Transit

SIZE, FRAMES, GOAL = 1024, 12, 1e-5


def relative_error(images: Any, truth: np.ndarray) -> float:
    """In the 2-norm."""
    found = torch.as_tensor(images).cpu().numpy().reshape(truth.shape)
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def additive(frame: np.ndarray, kernel: np.ndarray, truth: np.ndarray) -> Callable[[], Any]:
    """The iteration z ← max(z + b − A z, 0), stopped by an oracle. The kernel's FFT is free."""
    transfer, side = np.fft.rfft2(np.fft.ifftshift(kernel)), len(frame)

    def run(count: int) -> np.ndarray:
        z = frame
        for _ in range(count):
            blurred = np.fft.irfft2(np.fft.rfft2(z, kernel.shape) * transfer)[:side, :side]
            z = np.maximum(z + frame - blurred, 0)
        return z

    return partial(run, next(k for k in range(1, 99) if relative_error(run(k), truth) <= GOAL))


def scikit_image(frame: np.ndarray, kernel: np.ndarray) -> Callable[[], Any]:
    """It wants an odd kernel."""
    from skimage.restoration import richardson_lucy

    return partial(richardson_lucy, frame, kernel[1:, 1:], 25, clip=False)


def aiapy(frame: np.ndarray, kernel: np.ndarray) -> Callable[[], Any]:
    """Its default of 25 iterations."""
    import sunpy.map
    from aiapy.psf import deconvolve as aia_deconvolve

    image = sunpy.map.Map(frame, {"cunit1": "arcsec", "cunit2": "arcsec"})
    return lambda: aia_deconvolve(image, psf=kernel, use_gpu=False).data


def deepinv(bench: Bench, frame: np.ndarray, kernel: np.ndarray) -> Callable[[], Any]:
    """Its MLEM is Richardson-Lucy. Its fast operator is periodic, so a zero boundary is padded."""
    from deepinv.optim import MLEM, PoissonLikelihood
    from deepinv.physics import BlurFFT, Inpainting

    side, shape = len(frame), (1, *kernel.shape)
    padded, seen = torch.zeros(2, 1, *shape, device=bench.device)
    padded[..., :side, :side], seen[..., :side, :side] = bench.tensor(frame.clip(0)), 1
    physics = BlurFFT(shape, bench.tensor(kernel)[None, None], device=bench.device)
    if side < len(kernel):
        physics = Inpainting(shape, mask=seen, device=bench.device) * physics
    method = MLEM(data_fidelity=PoissonLikelihood(), max_iter=25)
    return lambda: method(padded, physics, init=padded)[..., :side, :side]


def peers(bench: Bench) -> str:
    """A stack with a stray-light PSF, beside each peer that has its boundary."""
    rows = []
    for boundary, noisy in (("zero", False), ("periodic", False), ("periodic", True)):
        transit = make_transit(bench.scene, SIZE, boundary, noisy=noisy, frames=FRAMES)
        job = partial(deconvolve, bench.tensor(transit.frames), transit.psf)
        seconds, in_ffts, images = bench.measure(job, SIZE, 5)
        results = {"semiblind": (seconds / FRAMES, in_ffts / FRAMES, images[0])}
        for name, run in _rivals(bench, transit).items():
            results[name] = bench.measure(run, SIZE, 1 if "scikit" in name else 3)
        for name, (each, in_ffts, image) in results.items():
            error, ratio = relative_error(image, transit.scene[0]), each * FRAMES / seconds
            case = f"{boundary}{', noisy' * noisy}"
            rows.append(
                (case, name, f"{error:.1e}", f"{each:.3f}", f"{in_ffts:,.0f}", f"{ratio:.1f}")
            )
    header = ("1024²", "Method", "Error", "Seconds", "FFT times", "Time / semiblind's")
    return markdown_table(header, rows)


def _rivals(bench: Bench, transit: Transit) -> dict[str, Callable[[], Any]]:
    frame, kernel = transit.frames[0].astype("f4"), transit.psf.kernel().float().numpy()
    if transit.psf.boundary == "periodic":
        rivals = {"aiapy, 25 iterations": aiapy(frame, kernel)}
    else:
        rivals = {
            "Additive iteration in NumPy": additive(frame, kernel, transit.scene[0]),
            "scikit-image, 25 iterations": scikit_image(frame, kernel),
        }
    return rivals | {"deepinv, 25 iterations": deepinv(bench, frame, kernel)}


def large(bench: Bench) -> str:
    """Frames of 4096², with the peak memory."""
    rows = []
    for boundary in ("periodic", "zero"):
        transit = make_transit(bench.scene, 4096, boundary, frames=2)
        frames, truth = transit.frames.astype("f4"), transit.scene.astype("f4")
        rows.append(in_a_new_process(_large_stack, bench, frames, transit.psf, truth))
    return markdown_table(("4096²", "Error", "Seconds", "FFT times", "Peak GB"), rows)


def _large_stack(bench: Bench, frames: np.ndarray, psf: Any, truth: np.ndarray) -> tuple[str, ...]:
    before = psutil.Process().memory_info().rss
    seconds, images = bench.seconds(partial(deconvolve, bench.tensor(frames), psf))
    peak, each = bench.peak_gigabytes(before), seconds / len(frames)
    error, in_ffts = relative_error(images, truth), each / bench.fft_seconds(4096)
    return psf.boundary, f"{error:.1e}", f"{each:.2f}", f"{in_ffts:.0f}", f"{peak:.1f}"
