"""The self-check and the warnings: each appears when it should, and not otherwise."""

import numpy as np
import pytest
from scipy import ndimage

from semiblind import PowerLawPSF, estimate_psf
from tests.imaging.reference import observe, power_law


def fit_case(case, **options):
    arguments = {"frames": case.frames, "dark": case.dark, "boundary": "periodic", **options}
    return estimate_psf(**arguments, dtype="float32")


def warns(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_good_fit_has_no_warnings_and_predicts_held_out_light(noise):
    fit = fit_case(observe((96, 96), noise=noise), self_check=True)
    assert fit.warnings == []
    assert abs(fit.unexplained) < 2e-3


@pytest.mark.parametrize("extra", [-0.6, 1.0])
def test_the_self_check_has_the_sign_and_size_of_what_was_missed(extra):
    case = observe(noise=0.005, frames=1)
    columns = np.indices(case.dark.shape)[2]
    half = case.dark & (columns > np.median(columns[case.dark]))
    frames = case.frames + extra * half
    fit = fit_case(case, frames=frames, self_check=True)
    assert fit.unexplained == pytest.approx(extra / frames[half].mean(), rel=0.25)
    assert warns(fit, "too little" if extra > 0 else "too much")


def test_a_self_check_that_cannot_be_made():
    case = observe(noise=0.005, frames=1)
    fit = fit_case(case, dark=ndimage.binary_erosion(case.dark[0], iterations=5), self_check=True)
    assert fit.unexplained is None
    assert warns(fit, "No self-check")


def test_corrected_frames_that_are_smoothed():
    case = observe((32, 32), kernel=power_law((32, 32), 0.2), noise=0.01)
    assert warns(fit_case(case, bounds={"alpha": (0.1, 1)}), "frames are smoothed")


def test_a_parameter_on_its_bound():
    fit = fit_case(observe(kernel=power_law((64, 64), 0.4), noise=0.01), bounds={"beta": (2.1, 9)})
    assert warns(fit, "alpha is poorly known: it sits on its bound of 0.5")
    assert warns(fit, "= 2.1 (from ")


def test_a_wide_margin_leaves_alpha_and_the_inner_radii_open():
    case = observe((96, 96), noise=0.1, frames=1)
    fit = fit_case(case, dark=ndimage.binary_erosion(case.dark[0], iterations=4))
    assert warns(fit, "alpha is poorly known")
    assert warns(fit, "do not fix the PSF at radii of 1")


def test_radii_that_no_pair_of_pixels_spans():
    assert warns(fit_case(observe(boundary="zero"), boundary="zero"), "do not fix the PSF beyond")


def test_an_offset_that_trades_against_the_wings():
    case = observe(noise=0.2, frames=1)
    assert warns(fit_case(case, offset=True), "cannot be told apart")


def test_a_large_offset_does_not_hide_a_misfit():
    case = observe(kernel=power_law((64, 64), axis_ratio=0.5), noise=0.005)
    low, high = (
        fit_case(case, frames=case.frames + level, offset=True, self_check=True)
        for level in (0, 300)
    )
    assert warns(high, "does not fit")
    assert high.unexplained == pytest.approx(low.unexplained, rel=0.2)


def test_spikes_that_are_replaced_unasked():
    case = observe(noise=0.01, sky=30)
    frames = case.frames.copy()
    for frame, mask in zip(frames, case.dark, strict=True):
        frame[tuple(np.argwhere(mask).mean(0).astype(int))] += 500
    frames[0, 5, 5] += 500
    assert warns(fit_case(case, frames=frames), "spikes were also replaced")
    assert not warns(fit_case(case, frames=frames, despike=True), "replaced")


def test_a_forgotten_offset():
    case = observe(noise=0.2, sky=10, frames=1)
    assert warns(fit_case(case, frames=case.frames + 3), "an offset cannot be told apart")


def test_a_wrong_model():
    case = observe(kernel=power_law((64, 64), axis_ratio=0.5), noise=0.005)
    assert warns(fit_case(case), "does not fit")


def test_a_mask_that_takes_in_lit_pixels():
    case = observe(noise=0.01)
    assert warns(fit_case(case, dark=np.roll(case.dark, 1, axis=2)), "does not fit")


def test_an_overcorrected_sky():
    case = observe(noise=0.005)
    assert warns(fit_case(case, frames=case.frames + 0.5 * case.dark), "over-corrects")


@pytest.mark.parametrize("top", [60, 1048575])
def test_a_saturated_plateau(top):
    case = observe(noise=0.01)
    frames = (case.frames * top / 60).clip(max=top)
    assert warns(fit_case(case, frames=frames), f"Set saturation to {top}")


def test_a_support_that_is_too_small_for_the_frames():
    case = observe(boundary="zero", noise=0.01)
    fit = fit_case(case, psf=PowerLawPSF((64, 64)), boundary="zero")
    assert warns(fit, "support of 64 × 64")


def test_running_out_of_iterations_is_reported():
    fit = fit_case(observe(noise=0.1), strict=True, max_iterations=1)
    assert not fit.converged
    assert "max_iterations" in fit.message
