import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kl_div

from semiblind import InputError, fit_separable
from semiblind.optim import BlockCholeskyStep, DenseStep, FullCGStep, HuberLoss, MixedStep, Options

T = torch.linspace(0, 4, 80, dtype=torch.float64)
RATES, START = np.array([0.5, 3.0]), [0.3, 5.0]


def basis(y):
    return torch.exp(-T[:, None] * y)


def mean_of(y, z):
    return z @ np.exp(-np.outer(y, T))


@pytest.fixture
def counts(rng):
    return rng.poisson(mean_of(RATES, np.array([[100, 300], [200, 0], [0, 150.0]])))


def test_weighted_least_squares_and_its_errors_are_curve_fits(rng):
    sigma = rng.uniform(0.5, 3, (2, 80))
    data = mean_of(RATES, np.array([[100, 300], [200, 50.0]])) + np.sin(0.5 * T.numpy())
    data += sigma * rng.standard_normal(sigma.shape)

    def model(_, *x):
        return (mean_of(x[:2], np.reshape(x[2:], (2, 2))) + np.sin(x[0] * T.numpy())).ravel()

    first, tight = [*RATES, 100, 300, 200, 50], {"xtol": 1e-14, "ftol": 1e-14}
    expected, covariance = scipy.optimize.curve_fit(
        model, None, data.ravel(), first, sigma.ravel(), **tight
    )
    fit = fit_separable(basis, data, START, weights=sigma**-2, offset=lambda y: (y[0] * T).sin())
    errors = np.r_[fit.stderr["y"], fit.stderr["z"].ravel()]
    np.testing.assert_allclose(np.r_[fit.y, fit.z.ravel()], expected, rtol=1e-6)
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=1e-4)
    np.testing.assert_allclose(fit.fitted.ravel(), model(None, *expected), atol=1e-4)


@pytest.mark.parametrize("z0", [None, 0])
def test_a_bounded_poisson_fit_is_scipys(counts, z0):
    def objective(x):
        return kl_div(counts, mean_of(x[:2], 100 * x[2:].reshape(3, 2)) + 1e-300).sum()

    expected = scipy.optimize.minimize(
        objective, [*RATES, 1, 3, 2, 0.1, 0.1, 1], bounds=[(0, None)] * 8, tol=1e-13
    )
    fit = fit_separable(basis, counts, START, loss="poisson", z_bounds=(0, None), z0=z0)
    assert fit.converged
    assert fit.z.min() == 0
    assert fit.objective == pytest.approx(expected.fun, rel=1e-8)
    np.testing.assert_allclose(fit.y, expected.x[:2], rtol=1e-4)


def test_a_poisson_fit_starts_with_a_basis_of_both_signs(rng):
    def wave(y):
        return torch.stack([T**0, -(y[0] * T).sin()], 1)

    counts = rng.poisson(50 + 45 * np.sin(T.numpy() * 1.1))
    fit = fit_separable(lambda y: -wave(y), counts, [1.0], loss="poisson")
    assert abs(fit.y[0] - 1.1) < 3 * fit.stderr["y"][0] < 0.1


def test_the_huber_loss_is_scipys_and_shrugs_off_outliers(rng):
    clean = mean_of(RATES, np.array([100, 300.0])) + rng.standard_normal(80)
    data = clean + 300 * (np.arange(80) % 13 == 5)
    expected = scipy.optimize.least_squares(
        lambda x: mean_of(x[:2], x[2:]) - data,
        [*RATES, 100, 300],
        loss="huber",
        f_scale=2,
        ftol=1e-15,
    )
    given = fit_separable(basis, data, START, loss=HuberLoss(2.0))
    robust, plain = (
        fit_separable(basis, data, START, loss="huber"),
        fit_separable(basis, clean, START),
    )
    np.testing.assert_allclose(given.y, expected.x[:2], rtol=1e-6)
    assert (np.abs(robust.y - plain.y) < 2 * plain.stderr["y"]).all()
    np.testing.assert_allclose(robust.stderr["y"], plain.stderr["y"], rtol=0.6)


@given(data_unit=st.integers(-9, 9), time_unit=st.integers(-9, 9))
def test_the_units_do_not_matter(data_unit, time_unit):
    a, k = 10.0**data_unit, 10.0**time_unit
    data = a * mean_of(RATES, np.array([1, 3.0]))
    fit = fit_separable(lambda y: basis(y / k), data, k * np.array(START), z_bounds=(0, None))
    assert fit.converged
    np.testing.assert_allclose(np.r_[fit.y / k, fit.z / a], [*RATES, 1, 3], rtol=1e-8)


@pytest.mark.parametrize("start", [0.0, 1e-20, -0.4])
def test_y_leaves_zero_and_changes_sign(start):
    fit = fit_separable(basis, mean_of([0.5], np.array([2.0])), [start])
    np.testing.assert_allclose(fit.y, [0.5])


def test_bounds_on_y_are_left_held_or_reported(counts):
    free = fit_separable(basis, counts, START)
    left = fit_separable(basis, counts, START, y_bounds=([0.3, None], [None, 5]))
    held = fit_separable(basis, counts, START, y_bounds=([0.4, 4], [0.4, 9]))
    np.testing.assert_allclose(left.y, free.y, rtol=1e-7)
    assert held.y.tolist() == [0.4, 4]
    assert held.stderr["y"][0] == 0
    assert held.warnings == ["y[1] ended on a bound, where a standard error says little."]


@pytest.mark.parametrize("step", [DenseStep(), FullCGStep(), MixedStep(), BlockCholeskyStep()])
def test_other_parts_give_the_default_fit(counts, step):
    def multiplicative(problem, trial):
        adjoint = trial.operator.adjoint
        return trial.z * adjoint(problem.data / trial.mean) / adjoint(torch.ones_like(trial.mean))

    settings = {"loss": "poisson", "z_bounds": (0, None)}
    fit = fit_separable(basis, counts, START, step=step, adjust=multiplicative, **settings)
    assert fit.converged
    np.testing.assert_allclose(fit.y, fit_separable(basis, counts, START, **settings).y, rtol=1e-6)


def test_missing_values_carry_no_weight(counts):
    gappy = np.where(np.arange(80) < 70, counts, np.nan)
    fit, short = (
        fit_separable(basis, gappy, START),
        fit_separable(lambda y: basis(y)[:70], counts[:, :70], START),
    )
    np.testing.assert_allclose(fit.y, short.y, rtol=1e-7)
    np.testing.assert_allclose(fit.stderr["z"], short.stderr["z"], rtol=1e-6)
    assert np.isnan(gappy[:, 70:]).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_come_back_as_tensors_in_the_datas_shape(counts, dtype):
    data = torch.tensor(counts, dtype=dtype)[None].requires_grad_()
    with torch.inference_mode():
        fit = fit_separable(basis, data, torch.tensor(START))
    assert fit.converged
    assert (fit.y.dtype, fit.z.shape, fit.fitted.shape) == (dtype, (1, 3, 2), data.shape)
    np.testing.assert_allclose(fit.y, fit_separable(basis, counts, START).y, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "broken",
    [
        lambda y: torch.exp(-T[:, None] * torch.tensor([y[0].item(), y[1].item()])),
        lambda y: torch.stack([(-y[0] * T).exp(), (-y[1] * T).exp() * math.exp(y[1].item())], 1),
        lambda y: torch.stack([1e9 * (-y[0] * T).exp(), (-y[0].detach() * y[1] * T).exp()], 1),
    ],
)
def test_a_lost_derivative_is_caught(counts, broken):
    with pytest.raises(InputError, match=r"y\[\d\] disagrees with finite differences"):
        fit_separable(broken, counts, START)


def test_a_bessel_function_without_a_derivative_is_refused():
    if torch.special.bessel_j0(T.clone().requires_grad_()).requires_grad:
        pytest.skip("this torch differentiates it")
    with pytest.raises(InputError, match="finite differences"):
        fit_separable(
            lambda y: torch.special.bessel_j0(y * T), torch.special.bessel_j0(2 * T), [1.9]
        )


def test_kinks_and_narrow_peaks_pass_the_derivative_check():
    hinge = fit_separable(lambda y: (T - y).clamp(min=0), (T - 1.3).clamp(min=0), T[20:21])
    peak = fit_separable(
        lambda y: (-((T + 1e7 - y) ** 2)).exp(), (-((T - 2) ** 2)).exp(), [1e7 + 1.5]
    )
    assert float(hinge.y) == pytest.approx(1.3)
    assert float(peak.y) - 1e7 == pytest.approx(2)


def test_what_the_data_leave_open_is_reported(counts):
    scaled = fit_separable(lambda y: y[2] * basis(y[:2]), counts, [*START, 2])
    repeated = fit_separable(lambda y: basis(y[[0, 1, 1]]), counts, START)
    short = fit_separable(basis, counts, START, options=Options(max_iterations=1))
    assert any("do not determine y[2];" in warning for warning in scaled.warnings)
    assert any("repeats others" in warning for warning in repeated.warnings)
    assert not short.converged
    assert short.message in short.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": -np.ones(80), "loss": "poisson"}, "80 negative values"),
        ({"data": np.ones((80, 3))}, "last axis of data has 3"),
        ({"data": np.full(80, np.nan)}, "Every value"),
        ({"data": []}, "shape"),
        ({"loss": "l2"}, "use one of"),
        ({"y0": [1, np.nan]}, "finite numbers"),
        ({"y0": [-1000, 1]}, "not finite at y0"),
        ({"weights": -1}, "negative"),
        ({"z_bounds": (1, 0)}, "no room"),
        ({"z_bounds": 0}, "pair"),
        ({"y_bounds": ([0, 0, 0], None)}, "y_bounds has shape"),
        ({"offset": basis}, r"offset\(y\) has shape"),
        ({"basis": lambda y: np.ones((80, 2))}, "torch tensor"),
        ({"basis": lambda y: torch.tensor(basis(y).numpy())}, "cannot differentiate"),
        ({"basis": lambda y: basis((y - y.new(START)).sqrt())}, r"y\[0\] is not finite"),
    ],
)
def test_bad_input_is_refused_with_its_cause(counts, change, message):
    with pytest.raises(InputError, match=message):
        fit_separable(**{"basis": basis, "data": counts, "y0": START} | change)


def test_a_basis_in_float32_sets_the_precision(counts):
    fit = fit_separable(lambda y: (-y[0] * T.float()).exp(), counts[1], [1.0])
    assert fit.converged
    assert fit.y.dtype == np.float32
    assert fit.y == pytest.approx(fit_separable(basis, counts[1], [1.0]).y, rel=1e-4)


def test_the_result_shows_itself(counts):
    fit = fit_separable(basis, counts[0], START)
    assert f"z[1] = {fit.z[1]:.6g} ± " in repr(fit)
    assert f"<td>{fit.y[0]:.6g}</td>" in fit._repr_html_()
    curve = fit.plot(T).axes[0].lines[1]
    np.testing.assert_allclose(curve.get_xydata(), np.c_[T, fit.fitted])


@pytest.mark.parametrize("loss", ["gaussian", "huber"])
def test_empty_curves_change_neither_the_fit_nor_its_errors(loss, rng):
    curve = 100 * np.exp(-T.numpy()) + rng.normal(size=80)
    curve[30::10] += 30
    alone, padded = (
        fit_separable(basis, data, [0.8], loss=loss)
        for data in (curve, np.stack([curve, 0 * curve, 0 * curve]))
    )
    np.testing.assert_allclose(padded.y, alone.y, rtol=1e-4)
    np.testing.assert_allclose(padded.stderr["y"], alone.stderr["y"], rtol=1e-2)


def test_a_narrow_line_far_from_zero_in_float32():
    x = torch.linspace(6560, 6566, 80, dtype=torch.float64)

    def line(y):
        return torch.exp(-(((x - y[0]) / y[1]) ** 2) / 2)

    fit = fit_separable(line, line([6563, 0.5]).float(), [6563.2, 0.6])
    np.testing.assert_allclose(fit.y, [6563, 0.5], atol=2e-3)


def test_a_numpy_array_in_the_basis_is_named():
    with pytest.raises(InputError, match="NumPy"):
        fit_separable(lambda y: torch.exp(-T.numpy()[:, None] * y), np.ones(80), START)
