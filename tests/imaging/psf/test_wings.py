"""Sums over a large support, which visit only some of its pixels, against sums over all."""

import numpy as np
import pytest
import torch

from semiblind import PowerLawPSF
from semiblind.imaging.psf import ANGULAR_SHAPE, reaching_kernel, resize, wings_of
from tests.imaging.reference import BETA, offsets

MODELS = {
    "round": {},
    "flat centre": {"flat_radius": 5.5},
    "elliptical": {"ellipticity": (0.2, -0.1)},
    "angular": {"angular": np.random.default_rng(0).normal(0, 0.5, ANGULAR_SHAPE)},
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("support", [(400, 523), (16, 1200), (120, 90)], ids=str)
def test_the_sums_are_those_over_the_pixels(support, model):
    psf = PowerLawPSF(support, alpha=0.7, beta=BETA, **MODELS[model]).requires_grad_(False)
    wings, (x, y) = wings_of(psf), torch.tensor(np.array(offsets(support), float))
    limit = 3e-3 if model == "angular" and min(support) < 20 else 3e-4  # a strip cuts the sectors
    np.testing.assert_allclose(wings.total(), wings(x, y).sum(), rtol=limit)
    radii = [0, 1, 10, 39.5, 55, 170, 2000]
    expected = [psf()[x.hypot(y) <= radius].sum() for radius in radii]
    np.testing.assert_allclose(psf.enclosed_energy(radii).value, expected, atol=limit / 3)


def test_the_error_of_the_enclosed_energy_follows_the_covariance(rng):
    def within_60(y):
        kernel = PowerLawPSF((300, 200), alpha=y[0], beta=y[1:])().detach().numpy()
        return kernel[np.hypot(*offsets(kernel.shape)) <= 60].sum()

    y, root = np.array([0.7, 2.4, 1.8]), rng.normal(0, 0.01, (3, 3))
    psf = PowerLawPSF((300, 200), alpha=y[0], beta=y[1:])
    psf.covariance = torch.tensor(root.T @ root)
    slopes = [(within_60(y + step) - within_60(y - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert psf.enclosed_energy([60]).stderr == pytest.approx(np.linalg.norm(root @ slopes), 0.01)


def test_the_part_that_reaches_across_an_image_is_a_crop_of_the_whole():
    psf = PowerLawPSF((1100, 1000), alpha=0.7, beta=BETA, flat_radius=3).requires_grad_(False)
    part = reaching_kernel(psf, (40, 55), "zero", torch.empty(0, dtype=torch.float64))
    assert part.shape == (80, 110)
    np.testing.assert_allclose(part, resize(psf(), part.shape), rtol=1e-4)
