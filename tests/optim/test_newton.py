from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from semiblind import InputError
from semiblind.optim import (
    Box,
    Damping,
    DenseStep,
    FullCGStep,
    MixedStep,
    NewtonAdjustment,
    Options,
    Status,
    Step,
    minimize,
)
from tests.optim.small import LOSSES, Peaks, make_problem


def scipy_minimum(problem, y, z):
    def objective(x):
        x = torch.tensor(x)
        return problem.evaluate(x[:3] / 100, x[3:].view(z.shape)).objective

    limits = zip(problem.y_bounds.limits(y), problem.z_bounds.limits(z), strict=True)
    bounds = scipy.optimize.Bounds(*(np.r_[100 * a, b.flatten()] for a, b in limits))
    start = np.r_[100 * y, z.flatten()]
    found = scipy.optimize.minimize(objective, start, bounds=bounds, method="SLSQP", tol=1e-12)
    return found.fun


@pytest.mark.parametrize("loss", LOSSES)
def test_every_method_finds_scipys_minimum(loss):
    problem, y, z = make_problem(loss=loss, penalised=True)
    expected = scipy_minimum(problem, y, z)
    for parts in (
        {"step": MixedStep()},
        {"step": DenseStep()},
        {"step": FullCGStep()},
        {"step": MixedStep(), "adjust": NewtonAdjustment(MixedStep())},
        {"step": MixedStep(), "options": Options(damping=Damping(rule="identity"))},
    ):
        result = minimize(problem, y, z, **parts)
        assert result.converged, result.message
        assert result.objective == pytest.approx(expected, rel=1e-8)


@given(seed=st.integers(0, 999), loss=st.sampled_from(["gaussian", "poisson"]))
def test_iterates_descend_and_stay_feasible(seed, loss):
    problem, y, z = make_problem(seed, loss)
    result = minimize(problem, y, z, step=MixedStep())
    objectives = np.array([entry.objective for entry in result.history])
    assert result.converged
    assert (np.diff(objectives) <= 1e-12 * objectives[0]).all()
    assert torch.equal(result.z, problem.z_bounds.project(result.z))
    assert result.z[3, 0] == 17


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_path_does_not_depend_on_the_units(scale):
    plain, scaled = (minimize(*make_problem(scale=s), step=MixedStep()) for s in (1, scale))
    np.testing.assert_allclose([h.y for h in scaled.history], [h.y for h in plain.history])
    torch.testing.assert_close(scaled.z / scale, plain.z)


def test_it_leaves_bounds_that_it_starts_on():
    problem, y, z = make_problem()
    expected = minimize(problem, y, z, step=MixedStep())
    problem = replace(problem, y_bounds=Box(expected.y - 0.04, 1.0))
    result = minimize(problem, expected.y - 0.04, torch.zeros_like(z), step=MixedStep())
    torch.testing.assert_close(result.y, expected.y, atol=1e-6, rtol=0)


def test_a_fixed_entry_of_y_stays():
    problem, y, z = make_problem()
    lower, upper = torch.zeros_like(y), torch.ones_like(y)
    lower[1] = upper[1] = y[1]
    result = minimize(replace(problem, y_bounds=Box(lower, upper)), y, z, step=MixedStep())
    assert result.converged
    assert (result.y == y).tolist() == [False, True, False]


def test_a_users_step_solver_and_callback_are_used():
    def only_z(system):
        return Step(torch.zeros_like(system.point.y), system.gradient_step * system.free_z)

    problem, y, z = make_problem()
    seen = []
    options = Options(max_iterations=3)
    result = minimize(problem, y, z, step=only_z, options=options, callback=seen.append)
    assert torch.equal(result.y, y)
    assert result.objective < seen[0].objective
    assert tuple(seen) == result.history
    assert result.status is Status.ITERATION_LIMIT
    assert "3 iterations" in result.message


def test_a_harmful_adjustment_is_ignored():
    problem, y, z = make_problem()
    plain = minimize(problem, y, z, step=MixedStep())
    harmed = minimize(problem, y, z, step=MixedStep(), adjust=lambda _, trial: trial.z + 100)
    assert torch.equal(harmed.y, plain.y)


def test_a_wrong_derivative_stalls_instead_of_converging():
    class Wrong(Peaks):
        def jacobian(self, z):
            return -super().jacobian(z)

    problem, y, z = make_problem()
    result = minimize(replace(problem, model=Wrong), y, z, step=MixedStep())
    assert not result.converged


def test_heavy_damping_is_not_taken_for_convergence():
    problem, y, z = make_problem()
    options = Options(damping=Damping(initial=1e15))
    damped = minimize(problem, y, z, step=MixedStep(), options=options)
    assert damped.objective == pytest.approx(minimize(problem, y, z, step=MixedStep()).objective)


def test_the_papers_gradient_test_stops_the_loop():
    result = minimize(*make_problem(), step=DenseStep(), options=Options(gradient_tolerance=1e-2))
    assert "projected gradient" in result.message


def test_an_undefined_start_is_refused():
    problem, y, z = make_problem(loss="poisson")
    with pytest.raises(InputError, match="not finite at the start"):
        minimize(problem, y, torch.zeros_like(z), step=MixedStep())
