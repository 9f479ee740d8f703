"""Differentiating through `deconvolve`."""

import pytest
import torch

from semiblind import Deconvolver, PowerLawPSF, deconvolve
from tests.imaging.reference import BOUNDARIES, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:Clipping")


@pytest.fixture
def images(rng):
    """Some pixels are so faint that the bound holds them at zero."""
    values = rng.uniform(1, 5, (2, 5, 6)) * (rng.random((2, 5, 6)) < 0.8) + 0.05
    return torch.tensor(values, requires_grad=True)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_gradcheck_in_the_images_and_the_psfs_parameters(images, boundary):
    psf = PowerLawPSF((10, 12), alpha=0.7, beta=[2.5, 2.0, 3.0], ellipticity=(0.1, -0.1))

    def solve(images, *_):  # gradcheck moves the parameters in place
        return deconvolve(images, psf, boundary=boundary)

    assert (solve(images) == 0).any()
    assert torch.autograd.gradcheck(solve, (images, *psf.parameters()))


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson"},
        {"loss": "huber", "noise": 0.3},
        {"regularization": 0.05},
        {"regularization": 0.05, "loss": "poisson", "read_noise": 0.3},
    ],
    ids=str,
)
def test_gradcheck_under_other_losses_and_a_penalty(images, options):
    kernel = torch.tensor(gaussian(0.7 if "regularization" in options else 0.4), requires_grad=True)

    def solve(images, kernel):
        return deconvolve(images, kernel, **options)

    assert torch.autograd.gradcheck(solve, (images, kernel), fast_mode=True)


def test_a_missing_pixel_gets_no_gradient_and_spoils_no_other(images):
    holed = images.detach().clone()
    holed[0, 2, 2] = torch.nan
    deconvolve(holed.requires_grad_(), PowerLawPSF((10, 12))).nansum().backward()
    assert holed.grad.isfinite().all()
    assert holed.grad[0, 2, 2] == 0


def test_what_is_kept_for_backward_does_not_grow_with_the_iterations(images):
    def saved_by(tolerance):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
            deconvolve(images, gaussian(0.7), regularization=0.01, tolerance=tolerance)
        return sum(tensor.numel() for tensor in saved)

    assert saved_by(1e-12) == saved_by(1e-2) > 0


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_float32_gradients_do_not_depend_on_the_units(images, unit):
    def gradient(scale):
        scaled = (scale * images.detach()).float().requires_grad_()
        deconvolve(scaled, PowerLawPSF((10, 12), alpha=0.7)).square().sum().backward()
        return scaled.grad / scale

    torch.testing.assert_close(gradient(unit), gradient(1), rtol=1e-3, atol=1e-3)


def test_a_validation_pass_does_not_spoil_training(images):
    deconvolver = Deconvolver(gaussian(0.4))
    with torch.inference_mode():
        deconvolver(images)
    assert torch.autograd.gradcheck(deconvolver, images, fast_mode=True)
