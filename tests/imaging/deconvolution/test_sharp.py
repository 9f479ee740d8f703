"""The quick route for large frames and kernels that invert safely."""

import numpy as np
import pytest

from scripts.benchmarks.counting import FFTCount
from semiblind import Deconvolver, deconvolve
from tests.imaging.reference import BOUNDARIES, blur, observe

SHAPE = (131, 140)  # one side is prime


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def corrected(frames, kernel, **options):
    result = Deconvolver(kernel, **options).solve(frames)
    assert result.converged
    return result.images


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("loss", ["gaussian", "huber"])
def test_what_is_left_is_far_below_the_noise(boundary, loss):
    case = observe(SHAPE, boundary, noise=0.5, frames=1)
    quick, exact = (
        corrected(case.frames, case.kernel, boundary=boundary, loss=loss, tolerance=tolerance)
        for tolerance in (None, 1e-6)
    )
    assert 0 < rms(quick - exact) < 0.03 * 0.5


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("dtype", "limit"), [("float32", 1e-5), ("float64", 1e-8)])
def test_without_noise_it_undoes_scipys_blur(boundary, dtype, limit):
    case = observe(SHAPE, boundary, frames=1, sky=20)
    clean = deconvolve(case.frames.astype(dtype), case.kernel, boundary=boundary)
    assert rms(clean - case.scene) < limit * rms(case.scene)


def test_a_kernel_that_shifts_light_out_of_the_frame_still_gets_a_best_fit():
    kernel = np.array([[0.1, 0.1, 0.8]])
    frame = blur(observe(SHAPE, frames=1, sky=20).scene, kernel, "zero")
    clean = corrected(frame.astype("f4"), kernel, boundary="zero")
    assert rms(blur(clean, kernel, "zero") - frame) < 1e-3 * rms(frame)


@pytest.mark.parametrize(("boundary", "most"), [("zero", 35), ("reflect", 30)])
def test_a_noisy_frame_takes_few_ffts(boundary, most):
    case = observe((256, 256), boundary, noise=0.1, frames=1)
    deconvolver = Deconvolver(case.kernel, boundary=boundary, dtype="float32")
    deconvolver.solve(case.frames)
    with FFTCount(256**2) as ffts:
        deconvolver.solve(case.frames)
    assert ffts.count < most


def test_a_quiet_frame_among_noisy_ones_is_as_it_is_alone(rng):
    case = observe(SHAPE, "zero")
    frames = case.frames + np.array([0.01, 3, 10])[:, None, None] * rng.normal(size=SHAPE)
    together, alone = (corrected(x, case.kernel, boundary="zero") for x in (frames, frames[:1]))
    assert rms(together[0] - alone[0]) < 1e-6 * rms(alone)
