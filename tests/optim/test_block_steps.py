from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from semiblind import InputError
from semiblind.optim import (
    AlternatingStep,
    BlockCholeskyStep,
    BlockQRStep,
    Box,
    CautiousStep,
    DenseStep,
    GaussSeidelStep,
    NewtonAdjustment,
    NewtonSystem,
    Options,
    Point,
    PoissonLoss,
    Problem,
    ReducedStep,
    minimize,
)
from semiblind.optim.basis import BasisOperator
from semiblind.optim.steps import block_qr
from semiblind.optim.steps.block_cholesky import NormalBlocks
from semiblind.separable.basis import AutogradBasis
from tests.optim.small import LOSSES, make_problem, peaks
from tests.optim.test_steps import system_at, with_y_on_a_bound

GAUSS_NEWTON = {
    "QR": BlockQRStep(),
    "Cholesky": BlockCholeskyStep(newton=False, rounds=0),
}


def basis_problem(seed=0, loss="gaussian", *, dtype=torch.float64, basis=peaks):
    problem, y, z = make_problem(seed, loss, dtype=dtype, penalised=True)
    problem = replace(
        problem, model=lambda y: AutogradBasis(lambda y: basis(y).to(dtype), y), z_penalty=None
    )
    return problem, y, z


def assert_same_step(step, expected, tolerance=1e-9):
    assert (step.dy - expected.dy).norm() <= tolerance * expected.dy.norm()
    assert (step.dz - expected.dz).norm() <= tolerance * expected.dz.norm()


@pytest.mark.parametrize("solver", GAUSS_NEWTON)
@pytest.mark.parametrize("rule", ["identity", "scaled"])
@given(seed=st.integers(0, 999), loss=st.sampled_from(list(LOSSES)))
def test_block_steps_are_the_dense_step(solver, rule, seed, loss):
    system = system_at(*basis_problem(seed, loss), damping=0.1, rule=rule)
    step, expected = GAUSS_NEWTON[solver](system), DenseStep()(system)
    assert not system.free_z.all()
    assert_same_step(step, expected)
    torch.testing.assert_close(step.schur, expected.schur)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_block_qr_in_batches_with_y_on_a_bound(dtype, tolerance, monkeypatch):
    monkeypatch.setattr(block_qr, "_CPU_BATCH", 700)
    problem, y, z = basis_problem(dtype=dtype)
    system = system_at(with_y_on_a_bound(problem, y, z), y, z)
    assert_same_step(BlockQRStep(confine=False)(system), DenseStep()(system), tolerance)


def test_block_qr_is_accurate_where_the_normal_equations_are_not():
    t = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
    y, z = torch.ones(1).double(), torch.ones(1, 13).double()
    operator = AutogradBasis(lambda y: t ** torch.arange(13) * (-y).exp(), y)
    problem = Problem(lambda _: operator, operator.apply(z))
    step = BlockQRStep()(system_at(problem, y[:0], 0 * z))
    assert torch.linalg.cond(operator.matrix) > 1e8
    torch.testing.assert_close(step.dz, z, atol=1e-6, rtol=0)


@pytest.mark.parametrize("step", [BlockQRStep(), BlockCholeskyStep()])
def test_repeated_and_empty_columns_do_no_harm(step):
    plain, y, z = basis_problem()
    plain = replace(plain, z_bounds=Box())
    padded, *_ = basis_problem(
        basis=lambda y: torch.cat([peaks(y), peaks(y)[:, :2] * y.new([1, 0])], 1)
    )
    result = minimize(
        replace(padded, z_bounds=Box()), y, torch.cat([z, 0 * z[:, :2]], 1), step=step
    )
    assert result.converged
    assert result.objective == pytest.approx(minimize(plain, y, z, step=DenseStep()).objective)


@pytest.mark.parametrize("loss", LOSSES)
def test_newtons_blocks_are_autograds_hessian(loss):
    problem, y, z = basis_problem(loss=loss)
    system = system_at(problem, y, z)

    def slopes(y, z):
        mean = z @ peaks(y).T
        pull = {
            "gaussian": mean - problem.data,
            "huber": (mean - problem.data).clamp(-3, 3),
            "poisson": 1 - problem.data / mean,
        }[loss]
        return torch.autograd.grad(mean, (y, z), problem.weights * pull, create_graph=True)

    (yy, _), (zy, zz) = torch.autograd.functional.jacobian(slopes, (y, z))
    blocks = NormalBlocks.gauss_newton(system, problem.curvature(system.point.mean))
    blocks = blocks.with_residual_terms(system)
    torch.testing.assert_close(blocks.b_yy, yy)
    torch.testing.assert_close(blocks.b_zy, zy)
    torch.testing.assert_close(blocks.b_zz, torch.einsum("iaib->iab", zz))


def test_pinning_solves_for_the_other_entries_with_one_on_its_bound():
    problem, y, z = basis_problem()
    problem = replace(problem, z_bounds=Box())
    free = DenseStep()(system_at(problem, y, z))
    lower, upper = torch.full_like(z, -torch.inf), torch.full_like(z, torch.inf)
    limit = z[3, 1] + free.dz[3, 1] / 2
    (upper if free.dz[3, 1] > 0 else lower)[3, 1] = limit
    bounded = replace(problem, z_bounds=Box(lower, upper))
    system = NewtonSystem(bounded, bounded.evaluate(y, z), 0.0, Options(active_margin=1e-12))

    step = BlockCholeskyStep(newton=False)(system)

    change = system.point.operator.apply(step.dz) + torch.tensordot(step.dy, system.jacobian, 1)
    left = system.point.operator.adjoint(system.weight * (system.residual + change))
    assert z[3, 1] + step.dz[3, 1] == pytest.approx(limit)
    assert (left.abs() > 1e-8).nonzero().tolist() == [[3, 1]]


def test_gauss_seidel_sweeps_approach_the_newton_step():
    system = system_at(*basis_problem(), damping=0.1)
    assert_same_step(GaussSeidelStep(sweeps=60)(system), DenseStep()(system), 1e-6)


def test_alternating_steps_take_turns():
    problem, y, z = basis_problem()
    result = minimize(replace(problem, z_bounds=Box()), y, z, step=AlternatingStep())
    moved = np.diff([entry.y for entry in result.history[:9]], axis=0).any(1)
    assert (moved[1:] != moved[:-1]).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("step", "adjust"),
    [
        (BlockQRStep(), None),
        (BlockCholeskyStep(), None),
        (CautiousStep(BlockQRStep()), NewtonAdjustment(BlockQRStep())),
        (GaussSeidelStep(sweeps=2), None),
        (AlternatingStep(), None),
        (ReducedStep("kaufman"), None),
        (ReducedStep("golub-pereyra"), NewtonAdjustment(BlockQRStep(), 5)),
        (ReducedStep("newton"), NewtonAdjustment(BlockCholeskyStep(), 5)),
    ],
)
def test_every_choice_of_parts_finds_the_same_minimum(loss, step, adjust):
    problem, y, z = basis_problem(loss=loss)
    result = minimize(problem, y, z, step=step, adjust=adjust)
    assert result.converged, result.message
    assert result.objective == pytest.approx(minimize(problem, y, z, step=DenseStep()).objective)


def test_an_operator_without_a_matrix_is_refused():
    with pytest.raises(InputError, match="MixedStep"):
        BlockQRStep()(system_at(*make_problem()))


def test_the_device_halves_need_no_value_and_no_cpu_tensor(fake_cuda):
    class Fake(BasisOperator):
        def differentiate(self):
            return self.matrix.expand(2, -1, -1)

        def hessian(self, pairing):
            return pairing.new_ones(2, 2)

    with fake_cuda:
        y, z = torch.ones(2, dtype=torch.float64), torch.ones(5, 3, device="cuda")
        operator = Fake(torch.ones(40, 3, device="cuda"))
        mean = operator.apply(z)
        problem = Problem(lambda _: operator, mean, loss=PoissonLoss(), z_bounds=Box(0.0))
        system = NewtonSystem(problem, Point(y, z, operator, mean, 1.0), 0.1, Options())
        blocks = NormalBlocks.gauss_newton(system, problem.curvature(mean))
        by_cholesky = blocks.with_residual_terms(system).eliminate(system.free_z, system.g_z, 0.0)
        for factors, reduced in block_qr.factorise(system, system.free_z), by_cholesky:
            dz = factors.substitute(y)
            assert dz.shape == z.shape
            assert dz.device.type == reduced.device.type == "cuda"
