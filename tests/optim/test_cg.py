import numpy as np
import pytest
import torch

from semiblind.optim.cg import conjugate_gradient


def solve(matrices, rhs, **options):
    options = {"tolerance": 1e-12, "max_iterations": 100, "check_every": 3, **options}
    return conjugate_gradient(
        lambda v: (matrices @ v[..., None])[..., 0],
        rhs,
        batch_dims=1,
        precondition=torch.clone,
        **options,
    )


@pytest.fixture
def matrices(rng):
    roots = rng.normal(size=(4, 8, 20))
    return torch.tensor(roots @ roots.transpose(0, 2, 1))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_each_system_is_solved_in_its_own_units(matrices, rng, dtype, tolerance):
    rhs = rng.normal(size=(4, 8)) * np.array([[1e-6], [1], [1e6], [0]])
    expected = np.linalg.solve(matrices, rhs[..., None])[..., 0]
    x, _ = solve(matrices.to(dtype), torch.tensor(rhs, dtype=dtype))
    error = np.linalg.norm(x.numpy() - expected, axis=1)
    assert (error <= tolerance * np.linalg.norm(expected, axis=1)).all()


def test_a_converged_system_is_frozen_while_others_go_on(matrices, rng):
    rhs = torch.tensor(rng.normal(size=(4, 8)))
    together, _ = solve(matrices, rhs, tolerance=0.1)
    for index in range(4):
        alone, _ = solve(matrices[index, None], rhs[index, None], tolerance=0.1, check_every=1)
        torch.testing.assert_close(together[index], alone[0])


def test_it_stops_at_the_first_check_after_convergence():
    _, iterations = solve(torch.eye(5)[None], torch.ones(1, 5), check_every=4)
    assert iterations == 4
