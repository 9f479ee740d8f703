"""The simulated instruments that the benchmarks and the estimator's tests rely on."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from scripts.benchmarks.instruments import INSTRUMENTS, error, expose

SIZE = 128


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_only_stray_light_reaches_the_dark_pixels(name):
    instrument = INSTRUMENTS[name]
    instrument = replace(instrument, radius=max(instrument.radius, 0.07), stray=0, glow=0)
    case = expose(instrument, SIZE)
    assert case.frames.shape == case.dark.shape == (len(case.frames), *case.clear.shape)
    assert case.dark.any((1, 2)).all()
    assert case.frames[case.dark].std() == pytest.approx(3 * case.photon, rel=0.15)
    assert error(case, case.science / (1 if case.flat is None else case.flat)) < 0.01


def test_the_wings_match_a_direct_convolution_and_hold_the_stated_share():
    case = expose(INSTRUMENTS["telescope"], SIZE)
    radius = np.hypot(*np.mgrid[-SIZE : SIZE + 1, -SIZE : SIZE + 1])
    wings = (1 + radius**2 / 16) ** -1.1
    wings *= 0.25 / wings.sum()
    expected = 0.75 * case.clear + signal.fftconvolve(case.clear, wings, "same")
    np.testing.assert_allclose(case.means[-1], expected, rtol=2e-3)
    assert case.beyond_10 == pytest.approx(wings[radius > 10].sum(), rel=2e-3)


def test_new_noise_is_independent_and_that_of_photons():
    case = expose(INSTRUMENTS["telescope"], SIZE)
    difference = case.with_new_noise(0).frames - case.frames
    variance = case.photon * case.means[:-1] + (3 * case.photon) ** 2
    assert np.mean(difference**2 / variance) == pytest.approx(2, rel=0.03)
    np.testing.assert_array_equal(case.frames, expose(case.instrument, SIZE).frames)


def test_a_cutout_lies_at_its_origin_in_the_context():
    case = expose(INSTRUMENTS["cutout"], SIZE, scene=np.random.default_rng(0).random((50, 70)))
    (top, left), cells = map(int, case.origin), len(case.science) // case.scale
    binned = case.science.reshape(cells, case.scale, cells, case.scale).mean((1, 3))
    np.testing.assert_allclose(case.science_context[top:, left:][:cells, :cells], binned, rtol=1e-5)


def test_the_error_forgives_a_factor_but_not_a_veil():
    case = expose(INSTRUMENTS["telescope"], SIZE)
    assert error(case, 0.8 * case.clear) < 1e-6
    assert error(case, case.clear + 0.05) > 0.1
