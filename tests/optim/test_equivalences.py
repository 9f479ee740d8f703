"""The paper's equivalences, iterate for iterate, against methods written here from scratch."""

import numpy as np
import pytest
import torch

from semiblind import fit_separable
from semiblind.optim import BlockQRStep, Damping, NewtonAdjustment, Options, ReducedStep

T = np.linspace(0, 3, 40)[:, None]
START = np.array([0.15, 7.0])
STEPS = 5
OPTIONS = Options(max_iterations=STEPS, tolerance=0, damping=Damping(initial=0))
OPTIMAL = NewtonAdjustment(BlockQRStep(), iterations=100)


def basis(y):
    return torch.exp(-torch.from_numpy(T) * y)


@pytest.fixture
def counts(rng):
    return rng.poisson(rng.uniform(50, 200, (3, 2)) @ np.exp(-T * [0.7, 3]).T).astype(float)


def line_search_iterates(objective, gradient_and_model, start=START):
    """Algorithm 1 on a function of y alone."""
    path = [start]
    for _ in range(STEPS):
        y, size = path[-1], 1.0
        gradient, model = gradient_and_model(y)
        step = -np.linalg.solve(model, gradient)
        while objective(y + size * step) - objective(y) > 1e-4 * size * gradient @ step:
            size *= 0.2
        path.append(y + size * step)
    return np.array(path)


def variable_projection(data, *, golub_pereyra):
    def residual(y):
        a = np.exp(-T * y)
        return (data.T - a @ np.linalg.pinv(a) @ data.T).ravel()

    def gradient_and_model(y):
        a = np.exp(-T * y)
        inverse, columns = np.linalg.pinv(a), []
        for unit in np.eye(2):
            half = (np.eye(len(T)) - a @ inverse) @ (-T * a * unit) @ inverse
            columns.append(-((half + golub_pereyra * half.T) @ data.T).ravel())
        jacobian = np.array(columns).T
        return jacobian.T @ residual(y), jacobian.T @ jacobian

    return line_search_iterates(lambda y: residual(y) @ residual(y) / 2, gradient_and_model)


def reduced_objective(data, loss):
    """F_r(y), which autograd can differentiate through the inner solution."""
    b = torch.from_numpy(data)

    def objective(y):
        a = basis(y)
        z = torch.linalg.solve(a.T @ a, a.T @ b.T).T
        if loss == "gaussian":
            return (z @ a.T - b).square().sum() / 2
        for _ in range(12):
            mean = z @ a.T
            z = z - torch.linalg.solve((a.T * (b / mean**2)[:, None]) @ a, (1 - b / mean) @ a)
        return (z @ a.T - b * (z @ a.T).log()).sum()

    return objective


def iterates(data, step, start=START, **settings):
    fit = fit_separable(basis, data, start, step=step, adjust=OPTIMAL, options=OPTIONS, **settings)
    return np.array([entry.y for entry in fit.history])


@pytest.mark.parametrize("step", [ReducedStep("kaufman"), BlockQRStep()])
def test_kaufmans_method_is_reduced_and_semi_reduced_gauss_newton(counts, step):
    expected = variable_projection(counts, golub_pereyra=False)
    np.testing.assert_allclose(iterates(counts, step), expected, rtol=1e-9)


def test_golub_and_pereyras_method_is_the_reduced_method_with_their_model(counts):
    expected = variable_projection(counts, golub_pereyra=True)
    np.testing.assert_allclose(iterates(counts, ReducedStep("golub-pereyra")), expected, rtol=1e-9)
    assert np.abs(expected - variable_projection(counts, golub_pereyra=False)).max() > 0.01


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_newtons_method_on_the_reduced_objective_is_the_reduced_method(counts, loss):
    objective, start = reduced_objective(counts, loss), np.array([0.72, 2.9])

    def gradient_and_hessian(y):
        derivatives = torch.autograd.functional.jacobian, torch.autograd.functional.hessian
        gradient, hessian = (derive(objective, torch.tensor(y)).numpy() for derive in derivatives)
        assert np.linalg.eigvalsh(hessian).min() > 0
        return gradient, hessian

    path = line_search_iterates(lambda y: objective(torch.tensor(y)), gradient_and_hessian, start)
    found = iterates(counts, ReducedStep("newton"), start, loss=loss)

    assert np.abs(path[2] - path[1]).max() > 1e-3
    np.testing.assert_allclose(found[:4], path[:4], rtol=1e-7)


def test_under_the_poisson_loss_optimal_adjustment_makes_semi_reduced_reduced(counts):
    steps = ReducedStep(), BlockQRStep()
    reduced, semi = (iterates(counts, step, [0.5, 4.0], loss="poisson") for step in steps)
    np.testing.assert_allclose(semi[:4], reduced[:4], rtol=1e-6)
