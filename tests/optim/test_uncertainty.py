import numpy as np
import torch

from semiblind.optim.uncertainty import covariance


def test_it_inverts_the_free_block_whatever_the_units(rng):
    root = rng.normal(size=(9, 4)) * [1e-8, 1, 1, 1e8]
    schur, free = root.T @ root, np.array([True, False, True, True])
    expected = np.zeros((4, 4))
    expected[np.ix_(free, free)] = 3 * np.linalg.inv(schur[np.ix_(free, free)])
    np.testing.assert_allclose(covariance(torch.tensor(schur), torch.tensor(free), 3.0), expected)


def test_what_the_data_do_not_fix_is_not_reported_as_known():
    schur = torch.tensor([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]], dtype=torch.float64)
    variance = covariance(schur, torch.ones(3, dtype=torch.bool), 1.0).diagonal()
    assert (variance[:2] > 1e12).all()
    assert variance[2] == torch.inf
