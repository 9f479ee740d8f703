"""PSF estimation from noisy and damaged frames."""

import numpy as np
import pytest
from scipy import ndimage

from semiblind import deconvolve, estimate_psf
from tests.imaging.reference import ALPHA, l1, observe

SHAPE = (96, 96)


def fit_case(case, frames=None, **options):
    frames = case.frames if frames is None else frames
    return estimate_psf(frames, case.dark, boundary="periodic", dtype="float32", **options)


def errors(cases, change=lambda frames, rng: frames, **options):
    rng = np.random.default_rng(1)
    return np.array(
        [l1(fit_case(c, change(c.frames, rng), **options).psf, c.kernel) for c in cases]
    )


@pytest.fixture(scope="module")
def cases():
    return [observe(SHAPE, noise=0.05, seed=seed) for seed in range(4)]


def test_a_noisy_dark_sky_does_not_bias_the_wings_as_the_strict_bound_does(cases):
    assert errors(cases).mean() < errors(cases, strict=True).mean() / 2


def test_the_images_are_nearly_as_good_as_with_the_true_psf(cases):
    case = cases[0]
    images, best = fit_case(case).images, deconvolve(case.frames, case.kernel, boundary="periodic")
    assert images.min() == 0
    assert np.linalg.norm(images - case.scene) < 1.2 * np.linalg.norm(best - case.scene)


def test_the_penalty_steadies_the_exponents(cases):
    assert errors(cases).mean() < errors(cases, smoothness=0).mean()


def test_the_poisson_loss_is_better_on_counts():
    clean = [observe(SHAPE)] * 8

    def count(frames, rng):
        return rng.poisson(3 * frames)

    assert errors(clean, count, loss="poisson").mean() < errors(clean, count).mean()


def test_gain_bias_and_read_noise_go_into_the_poisson_model(rng):
    case = observe(SHAPE)
    raw = rng.poisson(40 * case.frames) / 4 + 2 + rng.normal(0, 3, case.frames.shape)
    fit = fit_case(case, raw, loss="poisson", gain=4, bias=2, read_noise=3)
    assert raw.min() < 0
    assert abs(fit.psf.alpha - ALPHA) < 3 * fit.stderr["alpha"] < 0.03
    assert fit.images.sum() == pytest.approx(10 * case.scene.sum(), rel=0.01)


def with_hot_pixels(frames, rng):
    return frames + (rng.random(frames.shape) < 0.01) * rng.uniform(10, 500, frames.shape)


@pytest.mark.parametrize("loss", ["gaussian", "huber"])
def test_hot_pixels_at_most_double_the_error(cases, loss):
    assert errors(cases, with_hot_pixels, loss=loss).mean() < 2 * errors(cases, loss=loss).mean()


def test_without_despiking_the_same_hot_pixels_ruin_the_fit(cases):
    assert errors(cases[:1], with_hot_pixels, despike=False) > 10 * errors(cases[:1])


@pytest.mark.parametrize("kind", ["nan", "valid", "masked", "saturation"])
def test_bad_pixels_carry_no_weight_and_come_back_as_nan(cases, kind, rng):
    case = cases[0]
    bad = rng.random(case.frames.shape) < 0.005
    spoilt = np.where(bad, 1e4, case.frames)
    frames, options = {
        "nan": (np.where(bad, np.nan, case.frames), {}),
        "valid": (spoilt, {"valid": ~bad}),
        "masked": (np.ma.array(spoilt, mask=bad), {}),
        "saturation": (spoilt, {"saturation": 1e4}),
    }[kind]
    fit = fit_case(case, frames, **options)
    assert np.array_equal(np.isnan(fit.images), bad)
    assert l1(fit.psf, case.kernel) < 2 * errors([case])


def test_a_dark_frame_is_subtracted_without_wrapping_round(rng):
    case = observe(SHAPE, noise=0.3)
    bias = rng.integers(90, 110, SHAPE).astype("u2")
    raw = (20 * case.frames + bias).round().astype("u2")
    assert (raw < bias).any()
    assert l1(fit_case(case, raw, bias=bias).psf, case.kernel) < 0.02


def test_an_offset_is_fitted():
    case = observe(SHAPE, noise=0.002)
    fit = fit_case(case, case.frames + 3, offset=True)
    assert abs(fit.offset - 3) < 3 * fit.stderr["offset"] < 0.1
    assert np.abs(fit.images - case.scene).max() < 0.3
    assert "deconvolve's bias" in repr(fit)


@pytest.mark.parametrize("loss", ["gaussian", "huber"])
def test_the_standard_error_is_the_scatter_over_trials(loss):
    fits = [fit_case(observe((48, 48), noise=0.03, seed=s), loss=loss) for s in range(25)]
    scores = [(fit.psf.alpha - ALPHA) / fit.stderr["alpha"] for fit in fits]
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_correlated_noise_widens_the_errors(cases, rng):
    case = observe(SHAPE)
    noise = ndimage.gaussian_filter(rng.normal(size=case.frames.shape), (0, 1.5, 1.5))
    correlated = fit_case(case, case.frames + 0.05 * noise / noise.std())
    assert correlated.stderr["alpha"] > 1.5 * fit_case(cases[0]).stderr["alpha"]
