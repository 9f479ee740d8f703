"""The QR that a GPU takes where torch's own is missing, or is a loop."""

import numpy as np
import pytest
import torch

from semiblind.optim.steps.block_qr import _gram_schmidt


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_it_is_as_accurate_as_householder_on_columns_that_are_alike(rng, unit):
    rates = np.sort(rng.uniform(1, 4, (20, 1, 4)))
    matrix = torch.tensor(unit * np.exp(-np.linspace(0, 5, 300)[:, None] * rates)).float()
    exact = np.linalg.svd(matrix.double().numpy(), compute_uv=False)
    triangle = _gram_schmidt(matrix)
    found = np.linalg.svd(triangle.double().numpy(), compute_uv=False)
    assert torch.equal(triangle, triangle.triu())
    assert (np.abs(found - exact) < 5e-7 * exact[:, :1]).all()  # squaring would leave 3e-4


@pytest.mark.parametrize("rows", [2, 9])
def test_zero_and_repeated_columns(rng, rows):
    a, b = rng.normal(size=(2, rows))
    matrix = torch.tensor(np.c_[a, 0 * a, a, b])
    triangle = _gram_schmidt(matrix)
    torch.testing.assert_close(triangle.T @ triangle, matrix.T @ matrix)
    assert triangle.diagonal()[1:3].abs().max() < 1e-14
