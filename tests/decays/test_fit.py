import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc, kl_div

from semiblind import InputError, fit_decays
from semiblind.decays.simulate import simulate_decays
from semiblind.io.tables.columns import read_table

TIME = np.linspace(0, 8, 160)


def means(rates, amplitudes, time=TIME):
    return amplitudes @ np.exp(-np.outer(rates, time))


@pytest.fixture
def counts(rng):
    return rng.poisson(means([0.6, 3], rng.uniform(20, 400, (6, 2))))


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_case_ends_at_a_minimum_of_the_plain_poisson_likelihood(seed):
    time, counts = simulate_decays(seed)
    fit = fit_decays(time, counts, components=4)
    curves = np.exp(-np.outer(fit.rates, time))
    mean = fit.amplitudes @ curves
    slope = (1 - counts / mean) @ curves.T / np.sqrt(1 / mean @ curves.T**2)
    rate_slope = (fit.amplitudes.T @ (1 - counts / mean) * curves) @ time * fit.stderr["rates"]
    assert fit.converged
    assert not fit.warnings
    assert (np.diff(fit.rates) > 0).all()
    assert fit.amplitudes.min() == 0 == fit.background.max()
    assert fit.deviance == pytest.approx(2 * kl_div(counts, mean).sum(), rel=1e-12)
    assert np.abs(np.where(fit.amplitudes > 0, slope, slope.clip(max=0))).max() < 1e-3
    assert np.abs(rate_slope).max() < 1e-2
    np.testing.assert_allclose(fit.fitted, mean)


@pytest.mark.parametrize("seed", [12, 37])
def test_the_lower_of_two_minima_is_found(seed):
    case, starts = simulate_decays(seed), ([1, 2, 3, 4], [0.7, 1.2, 2, 4])
    minima = [fit_decays(*case, components=4, initial_rates=start).deviance for start in starts]
    assert np.ptp(minima) > 1
    assert fit_decays(*case, components=4).deviance == pytest.approx(min(minima), abs=1e-4)


@pytest.mark.parametrize("loss", ["gaussian", "weighted"])
def test_least_squares_and_its_errors_are_curve_fits(counts, loss):
    counts = counts[:2] + 3
    sigma = np.sqrt(counts if loss == "weighted" else np.ones_like(counts)).ravel()

    def model(_, *x):
        return (means(x[:2], np.reshape(x[2:6], (2, 2))) + np.c_[list(x[6:])]).ravel()

    first = [0.6, 3, *[100] * 4, 1, 1]
    expected, covariance = scipy.optimize.curve_fit(
        model, None, counts.ravel(), first, sigma, ftol=1e-14
    )
    fit = fit_decays(TIME, counts, components=2, loss=loss, background=True)
    names = "rates", "amplitudes", "background"
    np.testing.assert_allclose(
        np.concatenate([getattr(fit, n) for n in names], None), expected, 1e-5
    )
    errors = np.concatenate([fit.stderr[name] for name in names], None)
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=1e-4)


def test_poisson_standard_errors_match_the_scatter(rng):
    mean = means([0.6, 3], rng.uniform(100, 400, (4, 2)))
    fits = [fit_decays(TIME, rng.poisson(mean), components=2) for _ in range(60)]
    pulls = np.array([(fit.rates - [0.6, 3]) / fit.stderr["rates"] for fit in fits])
    assert np.abs(pulls.mean(0)).max() < 0.4
    np.testing.assert_allclose(pulls.std(0), 1, atol=0.25)


@given(
    seed=st.integers(0, 999),
    components=st.integers(1, 3),
    time_unit=st.integers(-9, 6),
    unit=st.integers(-6, 6),
    loss=st.sampled_from(["poisson", "gaussian"]),
)
def test_exact_curves_give_their_rates_in_any_units(seed, components, time_unit, unit, loss):
    rng, time = np.random.default_rng(seed), np.r_[0, np.geomspace(1e-3, 8, 150)]
    rates = 0.2 * rng.uniform(2, 12, components).cumprod()
    amplitudes = rng.uniform(0.1, 1, (3, components)) * 10.0**unit
    curves = means(rates, amplitudes, time)
    fit = fit_decays(time * 10.0**time_unit, curves, components=components, loss=loss)
    assert fit.converged
    np.testing.assert_allclose(fit.rates * 10.0**time_unit, rates, rtol=1e-6)
    np.testing.assert_allclose(fit.amplitudes, amplitudes, rtol=1e-5)


@pytest.mark.parametrize("delay", [-0.33, 0.0, 0.81])
def test_an_irf_and_its_shift_are_fitted_to_a_continuous_convolution(rng, delay):
    time, width, rates = 0.02 * np.arange(600), 0.1, np.array([[0.4], [2.0]])
    irf, late = np.exp(-(((time - 2) / width) ** 2) / 2), time - 2 - delay
    curves = np.exp((rates * width) ** 2 / 2 - rates * late) / 2
    curves *= erfc((rates * width - late / width) / np.sqrt(2))
    amplitudes = rng.uniform(500, 2000, (3, 4, 2))
    fit = fit_decays(time, rng.poisson(amplitudes @ curves + 7), components=2, irf=irf)
    assert not fit.warnings
    assert (np.abs(fit.rates - rates[:, 0]) < 4 * fit.stderr["rates"]).all()
    assert fit.shift == pytest.approx(delay + 0.01, abs=0.002)  # a sum leads by half a sample
    np.testing.assert_allclose(fit.amplitudes, amplitudes, rtol=0.08)
    np.testing.assert_allclose(fit.background, 7, rtol=0.15)
    np.testing.assert_allclose(fit.mean_lifetime, amplitudes @ [2.5, 0.5] / amplitudes.sum(2), 0.05)


def test_a_shift_is_held_if_it_is_given_or_cannot_be_seen():
    irf = np.exp(-(((TIME - 1) / 0.1) ** 2))
    curve = 100 * np.convolve(irf, np.exp(-TIME))[:160]
    known = fit_decays(TIME, curve, components=1, irf=irf, shift=0.02, loss="gaussian")
    tail = fit_decays(TIME, curve, components=1, irf=irf, window=(3, None), loss="gaussian")
    assert (known.shift, known.stderr["shift"]) == (pytest.approx(0.02), 0)
    assert tail.rates == pytest.approx([1])
    assert warned(tail, "held at zero")


def test_a_dim_image_converges_with_a_warning(rng):
    irf = np.exp(-(((TIME - 1) / 0.1) ** 2))
    curves = np.array([np.convolve(irf, np.exp(-rate * TIME))[:160] for rate in (0.4, 2)])
    counts = rng.poisson(rng.exponential(0.05, (20, 20, 2)) @ curves + 0.002)
    fit = fit_decays(TIME, counts, components=2, irf=irf)
    assert fit.converged
    assert warned(fit, "Add neighbouring curves")


def test_a_window_is_the_same_as_cutting_the_curves(counts):
    fit = fit_decays(TIME, counts, components=2, window=(TIME[5], TIME[99]))
    cut = fit_decays(TIME[5:100], counts[:, 5:100], components=2)
    np.testing.assert_allclose(fit.amplitudes, cut.amplitudes)
    assert fit.window == (TIME[5], TIME[99])
    assert np.flatnonzero(np.isfinite(fit.fitted[0])).tolist() == list(range(5, 100))


def test_dead_channels_and_a_rise_are_left_out_but_true_zeros_are_not(counts):
    recorded = np.pad(np.c_[counts[:, :3] // 4, counts] + 5, [(0, 0), (20, 30)])
    fit = fit_decays(np.arange(213), recorded, components=2, background=True)
    fast = fit_decays(TIME, means([4], np.array([1000])).round(), components=1)
    assert fit.window == (23, 182)
    assert warned(fit, "not recorded")
    assert warned(fit, "starts at their peak")
    assert fast.window == (0, 8)


def test_empty_and_missing_curves_leave_the_others_alone(counts):
    padded = np.r_[counts, np.zeros((1, 160)), np.full((1, 160), np.nan)]
    padded[0, 7] = np.nan
    fit = fit_decays(TIME, padded.reshape(2, 4, 160), components=2)
    plain = fit_decays(TIME, counts, components=2, weights=np.isfinite(padded[:6]))
    np.testing.assert_allclose(fit.rates, plain.rates)
    np.testing.assert_allclose(
        fit.amplitudes.reshape(8, 2), [*plain.amplitudes, [0, 0], [np.nan] * 2]
    )
    assert np.isnan(fit.mean_lifetime[1, 2:]).all()


def test_the_kind_of_array_and_the_start_do_not_matter(counts):
    expected = fit_decays(TIME, counts, components=2)
    tensor = fit_decays(torch.tensor(TIME), torch.tensor(counts).float(), components=2)
    single = fit_decays(TIME, counts, components=2, dtype="float32")
    started = fit_decays(list(TIME), counts.astype(">u2"), components=2, initial_rates=[9, 0.1])
    assert not any(x.is_inference() for x in (tensor.rates, tensor.amplitudes, tensor.fitted))
    assert single.amplitudes.dtype == np.float32
    for fit in tensor, single, started:
        assert fit.converged
        np.testing.assert_allclose(fit.amplitudes, expected.amplitudes, rtol=1e-3)


@pytest.mark.parametrize("components", [3, 4, 6])
def test_too_many_components_are_named(counts, components):
    assert warned(fit_decays(TIME, counts, components=components), "components are too many")


def test_a_wrong_model_is_named(counts, rng):
    offset = counts + rng.poisson(30, counts.shape)
    assert warned(fit_decays(TIME, counts, components=1), "more components")
    assert warned(fit_decays(TIME, offset, components=3), "fit a background")
    assert warned(fit_decays(TIME, counts / 7, components=2), "not whole numbers")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": np.linspace(9, -1, 160)}, "negative values.*Poisson"),
        ({"counts": np.zeros(160)}, "no positive value"),
        ({"counts": np.ones((160, 3))}, "time along the last axis"),
        ({"counts": [[1] * 160, [1] * 159]}, "differ in shape"),
        ({"time": TIME[::-1]}, "times that increase"),
        ({"time": TIME * np.nan}, "not finite"),
        ({"components": 0}, "whole number"),
        ({"components": 2.5}, "whole number"),
        ({"components": 50}, "too many for any data"),
        ({"window": (0, 0.11)}, "too many for 3 samples"),
        ({"window": (9, 10)}, "holds no samples"),
        ({"loss": "chi2"}, "use one of"),
        ({"initial_rates": [1, 1]}, "2 different positive"),
        ({"shift": 1}, "give the IRF"),
        ({"irf": (TIME + 50, TIME < 1)}, "no light between"),
        ({"irf": (-TIME, TIME < 1)}, "times that increase"),
        ({"irf": np.sin(TIME)}, "as low as"),
        ({"period": 7}, "within one period"),
        ({"period": -1}, "above 0"),
        ({"freeze": "rates"}, "needs the value"),
        ({"freeze": ["rates[2]"], "initial_rates": [1, 2]}, "from 0 to 1"),
        ({"bounds": {"alpha": (0, 1)}}, "'rates' or 'lifetimes'"),
        ({"bounds": {"rates": (2, 1)}}, "in that order"),
        ({"bounds": {"rates": 2}}, "a pair"),
        ({"bounds": {"rates": (2, 2)}}, "two rates at one value"),
        ({"bounds": {"rates": (2, 3), "lifetimes": (1, 2)}}, "contradict"),
        ({"counts": np.full(160, np.nan)}, "is missing"),
        ({"irf": np.zeros(160)}, "all zero"),
        ({"irf": np.ones(160), "time": TIME**2}, "evenly spaced"),
        ({"irf": TIME > 4, "shift": 0, "background": False}, "fit a background"),
    ],
)
def test_bad_input_is_refused_with_its_cause(counts, change, message):
    with pytest.raises(InputError, match=message):
        fit_decays(**{"time": TIME, "counts": counts, "components": 2} | change)


@pytest.mark.parametrize("shape", [(), (6,), (2, 3)])
def test_the_result_shows_itself(counts, shape):
    counts = counts[: np.prod(shape, dtype=int)].reshape(*shape, 160)
    fit = fit_decays(TIME, counts, components=2)
    figure = fit.plot(time_unit="$ns")
    observed, fitted = (line.get_ydata() for line in figure.axes[0].lines[:2])
    assert f"rate {fit.rates[0]:.5g} ± " in repr(fit)
    assert f"<td>{fit.lifetimes[1]:.5g} ± " in fit._repr_html_()
    assert figure._repr_png_().startswith(b"\x89PNG")
    np.testing.assert_allclose(observed, counts.reshape(-1, 160).sum(0))
    np.testing.assert_allclose(fitted, fit.fitted.reshape(-1, 160).sum(0))


def test_the_donors_lifetime_is_shorter_with_the_acceptor(data):
    irf, *images = (read_table(data / f"decays/flim/{n}.csv") for n in ("irf", "c001", "cy005c"))
    alone, paired = (fit_decays(i.time, i.counts, components=2, irf=irf.counts[0]) for i in images)
    assert alone.converged
    assert paired.converged
    assert np.percentile(paired.mean_lifetime, 90) < np.percentile(alone.mean_lifetime, 10)


def test_least_squares_warns_of_a_rise_inside_its_window(rng):
    late = rng.poisson(1 + 30 * (TIME > 1.5) * np.exp(-(TIME - 1.5) / 2.5))
    assert warned(fit_decays(TIME, late, components=1, loss="gaussian", window=(0, 8)), "waves")
