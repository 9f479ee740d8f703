from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from semiblind.optim import Box, Damping, DenseStep, FullCGStep, MixedStep, NewtonSystem, Options
from tests.optim.small import LOSSES, make_problem, peaks

TIGHT = {"tolerance": 1e-13, "max_iterations": 200}
SOLVERS = {
    "mixed": MixedStep(**TIGHT, confine=False),
    "mixed in batches": MixedStep(**TIGHT, confine=False, batch=3),
    "mixed without storage": MixedStep(**TIGHT, confine=False, batch=8, store=False),
    "full CG": FullCGStep(**TIGHT),
    "full CG by diagonal": FullCGStep(**TIGHT, y_scale=None),
}


def system_at(problem, y, z, damping=0.0, rule="identity"):
    options = Options(damping=Damping(rule=rule))
    return NewtonSystem(problem, problem.evaluate(y, z), damping, options)


def with_y_on_a_bound(problem, y, z):
    lower, upper = torch.zeros_like(y), torch.ones_like(y)
    (lower if system_at(problem, y, z).g_y[0] > 0 else upper)[0] = y[0]
    return replace(problem, y_bounds=Box(lower, upper))


def whole_jacobian(system):
    """The weighted Jacobian and residual, from autograd alone."""
    y, z = system.point.y, system.point.z
    blocks = torch.func.jacrev(lambda y, z: (z @ peaks(y).T).flatten(), (0, 1))(y, z)
    root = system.weight.sqrt().flatten()
    jacobian = torch.cat([block.flatten(1) for block in blocks], 1)
    return (root[:, None] * jacobian).numpy(), (root * system.residual.flatten()).numpy()


@pytest.mark.parametrize("loss", LOSSES)
def test_the_dense_step_is_numpys_least_squares_solution(loss):
    problem, y, z = make_problem(loss=loss)
    system = system_at(with_y_on_a_bound(problem, y, z), y, z)
    free = torch.cat([system.free_y, system.free_z.flatten()]).numpy()
    jacobian, residual = whole_jacobian(system)
    expected = np.zeros(len(free))
    expected[free] = np.linalg.lstsq(jacobian[:, free], -residual)[0]

    step = DenseStep()(system)

    assert (~free).sum() >= 4
    np.testing.assert_allclose(torch.cat([step.dy, step.dz.flatten()]), expected, atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalised", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-3)])
def test_solvers_agree_with_the_dense_step(solver, loss, penalised, dtype, tolerance):
    problem, y, z = make_problem(loss=loss, dtype=dtype, penalised=penalised)
    system = system_at(with_y_on_a_bound(problem, y, z), y, z, damping=0.1)

    step, expected = SOLVERS[solver](system), DenseStep()(system)

    assert not system.free_y.all()
    assert not system.free_z.all()
    assert (step.dy - expected.dy).norm() <= tolerance * expected.dy.norm()
    assert (step.dz - expected.dz).norm() <= tolerance * expected.dz.norm()


@pytest.mark.parametrize("penalised", [False, True])
def test_scaled_damping_and_the_schur_complement_agree_with_the_dense_step(penalised):
    system = system_at(*make_problem(penalised=penalised), damping=0.3, rule="scaled")
    step, expected = SOLVERS["mixed"](system), DenseStep()(system)
    torch.testing.assert_close(step.schur, expected.schur)
    torch.testing.assert_close(step.dy, expected.dy)
    torch.testing.assert_close(step.dz, expected.dz)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_confined_step_solves_the_bounded_least_squares_problem(scale):
    problem, y, z = make_problem(scale=scale)
    room = MixedStep(**TIGHT)(system_at(problem, y, z)).dy.abs() * torch.tensor([0.5, 9, 9])
    system = system_at(replace(problem, y_bounds=Box(y - room, y + room)), y, z)
    jacobian, residual = whole_jacobian(system)
    free = np.r_[[True] * 3, system.free_z.flatten()]
    jacobian[:, :3] /= scale
    limit = np.r_[room, np.full(free.sum() - 3, np.inf)]
    expected = lsq_linear(jacobian[:, free], -residual / scale, (-limit, limit), tol=1e-14).x

    step = MixedStep(**TIGHT)(system)

    assert step.dy[0].abs() == pytest.approx(room[0])
    np.testing.assert_allclose(step.dy, expected[:3], rtol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_match_finite_differences(loss):
    problem, y, z = make_problem(loss=loss, penalised=True)
    system = system_at(problem, y, z)
    generator = torch.Generator().manual_seed(0)
    dy, dz = (torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in (y, z))
    ahead, behind = (problem.evaluate(y + h * dy, z + h * dz).objective for h in (1e-7, -1e-7))
    slope = system.g_y @ dy + (system.g_z * dz).sum()
    assert float(slope) == pytest.approx((ahead - behind) / 2e-7, rel=1e-6)
