"""Repeated pulses, imperfect IRFs, known lifetimes, and fits in batches."""

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.special import erfc

from semiblind import fit_decays
from semiblind.decays.curves import Recording

TIME, WIDTH = np.arange(256) * 12.5 / 256, 0.12


def pulse(time=TIME, centre=1.5):
    return np.exp(-(((time - centre) / WIDTH) ** 2) / 2)


def decay(lifetime, period=None, time=TIME, centre=1.5):
    """The continuous convolution with `pulse`, summed over the earlier pulses."""
    t = time - centre + (0 if period is None else period * np.arange(-1, 40)[:, None])
    rise = erfc((WIDTH / lifetime - t / WIDTH) / np.sqrt(2)) / 2
    return np.atleast_2d(np.exp((WIDTH / lifetime) ** 2 / 2 - t / lifetime) * rise).sum(0)


@pytest.mark.parametrize("period", [12.5, 13.13, 20])
def test_the_period_gives_the_true_lifetime_and_its_absence_a_warning(rng, period):
    counts = rng.poisson(30000 * decay(4, period) + 20)
    fit = fit_decays(TIME, counts, components=1, irf=pulse(), period=period)
    blind = fit_decays(TIME, counts, components=1, irf=pulse())
    assert abs(fit.lifetimes[0] - 4) < 3 * fit.stderr["lifetimes"][0] < 0.05
    assert fit.amplitudes[0] == pytest.approx(30000, rel=0.015)
    assert not fit.warnings
    assert any("Give the period" in warning for warning in blind.warnings)


def test_a_dim_curve_warns_of_earlier_pulses_but_a_background_does_not(rng):
    dim, short, flat = (
        fit_decays(TIME, rng.poisson(mean), components=1, irf=pulse())
        for mean in (300 * decay(4, 12.5), 300 * decay(1, 12.5) + 20, 1e5 * decay(4) + 5000)
    )
    assert "earlier pulses" in dim.warnings[0]
    assert short.warnings == flat.warnings == []


def test_a_record_may_be_longer_than_the_period(rng):
    time = np.arange(400) * TIME[1]
    counts, irf = rng.poisson(3e4 * decay(4, 12.5, time)), pulse(time) + pulse(time, 14)
    for window in (0, 12.4), (5, 17.4):
        fit = fit_decays(time, counts, components=1, irf=irf, period=12.5, window=window)
        assert fit.lifetimes[0] == pytest.approx(4, rel=0.01)


def test_without_an_irf_the_period_gives_the_amplitude_of_one_pulse():
    curve = sum(100 * np.exp(-(TIME + 12.5 * k) / 6) for k in range(60))
    fit = fit_decays(TIME, curve, components=1, period=12.5, loss="gaussian")
    assert (fit.lifetimes[0], fit.amplitudes[0]) == pytest.approx((6, 100))


FINE, COARSE = np.arange(0.3, 6, 0.011), np.arange(-1, 20, 0.08)
IRFS = {
    "a background": lambda rng: rng.poisson(5000 * pulse() + 60),
    "an exact background": lambda rng: pulse() + 0.02,
    "a sparse background": lambda rng: rng.poisson(300 * pulse() + 0.5),
    "dead channels": lambda rng: rng.poisson(5000 * pulse() + 60) * (abs(TIME - 6) < 5.5),
    "negative noise": lambda rng: rng.normal(pulse(), 0.004),
    "too much subtracted": lambda rng: rng.normal(pulse() - 0.02, 0.002),
    "a finer step": lambda rng: (FINE, rng.poisson(2000 * pulse(FINE) + 10)),
    "a coarser step": lambda rng: (COARSE, pulse(COARSE)),
    "fewer samples": lambda rng: pulse()[:70],
    "more samples": lambda rng: np.r_[pulse(), np.zeros(30)],
}


@pytest.mark.parametrize("kind", IRFS)
def test_an_imperfect_irf_gives_the_true_lifetime(rng, kind):
    counts = rng.poisson(10000 * decay(2) + 5)
    fit = fit_decays(TIME, counts, components=1, irf=IRFS[kind](rng))
    assert fit.lifetimes[0] == pytest.approx(2, rel=0.01)
    assert fit.shift == pytest.approx(TIME[1] / 2, abs=0.015)
    assert any("give its times" in w for w in fit.warnings) == kind.endswith("samples")


def test_the_tail_of_an_irf_is_not_taken_for_a_background(rng):
    irf = pulse() + 0.1 * decay(1.5)
    counts = rng.poisson(1e4 * np.convolve(irf / irf.sum(), np.exp(-TIME / 0.7))[:256] + 2)
    fit = fit_decays(TIME, counts, components=1, irf=rng.poisson(1e5 * irf + 100))
    assert fit.lifetimes[0] == pytest.approx(0.7, rel=0.015)


@pytest.fixture
def counts(rng):
    return rng.poisson(rng.uniform(0, 300, (7, 9, 2)) @ np.exp(-np.outer([0.25, 2], TIME)))


@pytest.mark.parametrize(
    "known",
    [
        {"initial_rates": [5, 0.25], "freeze": "rates[1]"},
        {"bounds": {"lifetimes[1]": (4, 4)}},
        {"bounds": {"lifetimes": ([4, 0.1], [4, 3])}},
    ],
)
def test_a_known_lifetime_is_held_and_has_no_error(counts, known):
    fit = fit_decays(TIME, counts, components=2, **known)
    assert (fit.lifetimes[0], fit.stderr["lifetimes"][0]) == (pytest.approx(4, rel=1e-12), 0)
    assert abs(fit.rates[1] - 2) < 4 * fit.stderr["rates"][1]
    assert not fit.warnings


def test_with_all_rates_frozen_the_amplitudes_are_scipys(counts):
    options = {"initial_rates": [0.25, 2], "freeze": ["rates"], "loss": "gaussian"}
    fit = fit_decays(TIME, counts[0], components=2, **options)
    expected = [nnls(np.exp(-np.outer(TIME, [0.25, 2])), curve)[0] for curve in counts[0]]
    np.testing.assert_allclose(fit.amplitudes, expected, atol=1e-5)
    assert fit.converged


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_a_bound_that_binds_is_named(counts, memory):
    fit = fit_decays(TIME, counts, components=2, bounds={"lifetimes": (None, 3.9)}, memory=memory)
    assert fit.lifetimes[0] == pytest.approx(3.9)
    assert fit.converged
    assert "ended on its bound" in fit.warnings[0]


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "gaussian", "weights": 1 + TIME}, {"dtype": "float32"}, {"irf": pulse()}],
    ids=["poisson", "gaussian", "float32", "irf"],
)
def test_batches_give_the_fit_of_all_curves_at_once(rng, monkeypatch, options):
    shapes = [decay(4), decay(0.5)] if "irf" in options else np.exp(-np.outer([0.25, 2], TIME))
    counts = rng.poisson(rng.exponential(100, (7, 9, 2)) @ shapes).astype(float)
    counts[:2], counts[2, 3], counts[4, 4, 50] = np.nan, 0, np.nan
    whole = fit_decays(TIME, counts, components=2, **options)
    sizes, load = [], Recording.load
    monkeypatch.setattr(Recording, "load", lambda *a: sizes.append(len(a[1])) or load(*a))
    fit = fit_decays(TIME, counts, components=2, memory=1, **options)
    assert max(sizes) == 16
    assert fit.converged
    assert fit.warnings == whole.warnings
    assert fit.deviance == pytest.approx(whole.deviance, rel=1e-5)
    assert (abs(fit.rates - whole.rates) < 0.1 * whole.stderr["rates"]).all()
    np.testing.assert_allclose(fit.fitted, whole.fitted, rtol=2e-3, atol=0.01)
    for name in "rates", "amplitudes":
        np.testing.assert_allclose(fit.stderr[name], whole.stderr[name], rtol=0.01, atol=1e-6)
