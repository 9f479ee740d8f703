"""Input that is unusual but legitimate, on the fast route."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from scripts.benchmarks.instruments import INSTRUMENTS, error, expose
from semiblind import Deconvolver, PowerLawPSF, estimate_psf
from tests.imaging.reference import ALPHA, blur, l1, observe, power_law, support

CASE = observe((48, 48), "zero", noise=0.01)


def fit_case(frames=CASE.frames, dark=CASE.dark, **options):
    return estimate_psf(frames, dark, boundary="zero", **options)


@pytest.fixture(scope="module")
def plain():
    return fit_case()


@pytest.mark.parametrize("loss", ["gaussian", "poisson", "huber"])
def test_every_loss_finds_the_boundary_and_the_psf_in_raw_frames(loss, rng):
    case = expose(INSTRUMENTS["telescope"], 168)
    flat, bias = rng.uniform(0.9, 1.1, case.clear.shape), rng.uniform(90, 110, case.clear.shape)
    raw = ((case.frames / case.photon + 20) * flat + bias).astype("f4")
    raw[0, 20:40, 30:60] = raw[1, 88:98, 80:90] = np.nan
    sensor = {"flat": flat, "bias": bias, "read_noise": 3 if loss == "poisson" else None}
    fit = estimate_psf(raw, case.dark, offset=True, loss=loss, **sensor)
    assert fit.boundary == "zero"
    assert abs(fit.offset - 20) < 3 * fit.stderr["offset"]
    assert error(case, Deconvolver(fit).solve(case.science).images) < 0.015
    assert np.array_equal(np.isnan(fit.images), np.isnan(raw))


@pytest.mark.parametrize("options", [{}, {"background": True}, {"loss": "huber"}], ids=str)
def test_a_frame_without_dark_pixels_is_corrected_with_the_rest(options):
    scene = CASE.scene.max(0, keepdims=True)
    frames = np.r_[blur(scene, CASE.kernel, "zero"), CASE.frames]
    fit = fit_case(frames, np.r_[np.zeros_like(CASE.dark[:1]), CASE.dark], **options)
    assert np.linalg.norm(fit.images[0] - scene) < 0.01 * np.linalg.norm(scene)


@pytest.mark.parametrize(
    ("shape", "is_dark", "options"),
    [
        ((4, 4), lambda n, y, x: np.where(n, y, x) < 2, {}),
        ((8, 2000), lambda n, y, x: x // 200 == 1 + 3 * n, {}),
        ((8, 600), lambda n, y, x: (x - 100 - 150 * n) // 60 == 0, {"angular": True}),
        ((110, 110), lambda n, y, x: (y % 5 < 2) & (x % 5 < 2), {}),
        ((64, 72), lambda n, y, x: x < 36, {}),
    ],
    ids=["tiny", "a strip", "directions on a strip", "specks", "half"],
)
def test_frames_and_masks_of_any_shape(shape, is_dark, options, rng):
    dark = is_dark(*np.indices((3, *shape)))
    scene = rng.uniform(5, 10, dark.shape) * ~dark
    frames = rng.normal(blur(scene, power_law(support(shape, "zero")), "zero"), 0.002).astype("f4")
    fit = fit_case(frames, dark, self_check=True, **options)
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.psf.alpha == pytest.approx(ALPHA, abs=0.005)
    assert shape == (4, 4) or abs(fit.unexplained) < 0.01


def test_a_single_exponent():
    case = observe((48, 48), "zero", kernel=power_law((96, 96), 0.8, [2.3]), noise=0.01)
    assert l1(fit_case(case.frames, psf=PowerLawPSF(beta=[2])).psf, case.kernel) < 2e-3


def test_threads_and_inference_mode_change_nothing(plain):
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(torch.inference_mode()(lambda _: fit_case()), range(2)))
    assert max(l1(fit.psf, plain.psf().numpy()) for fit in fits) < 1e-9


def test_the_progress_names_each_stage_and_never_goes_back():
    calls = []
    fit_case(progress=lambda *call: calls.append(call))
    stages, shares = zip(*calls, strict=True)
    assert [stage.split()[0] for stage in dict.fromkeys(stages)] == [
        *("Preparing", "Fitting", "Checking", "Correcting")
    ]
    assert 0 == shares[0] < shares[-1] <= 1
    assert (np.diff(shares) >= 0).all()
