import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from semiblind import InputError, PowerLawPSF
from semiblind.imaging.psf.base import KernelFunction, flatten
from semiblind.imaging.psf.kernels import as_psf
from tests.imaging.reference import ALPHA, BETA, blur, l1, offsets, power_law

VARIANTS = {
    "round": {},
    "elliptical": {"ellipticity": (0.1, -0.2)},
    "wide core": {"core_width": 0.7},
    "known kernel": {"known_kernel": [[0, 1, 0], [2, 9, 0], [0, 0, 1]]},
}


@given(
    shape=st.tuples(st.integers(2, 40), st.integers(2, 40)),
    alpha=st.floats(0.1, 1),
    beta=st.lists(st.floats(0, 8), min_size=1, max_size=14),
)
def test_the_kernel_is_the_papers(shape, alpha, beta):
    assert l1(PowerLawPSF(shape, alpha=alpha, beta=beta), power_law(shape, alpha, beta)) < 1e-12


def test_ellipticity_gives_the_documented_axis_ratio_and_angle():
    size, angle = 0.25, 0.4
    ellipticity = size * np.cos(2 * angle), size * np.sin(2 * angle)
    psf = PowerLawPSF((31, 40), alpha=ALPHA, beta=BETA, ellipticity=ellipticity)
    assert l1(psf, power_law((31, 40), axis_ratio=(1 - size) / (1 + size), angle=angle)) < 1e-12


def test_a_wide_core_and_a_known_kernel_are_convolved_in():
    known = np.array([[0, 1, 0, 0], [2, 0, 9, 0], [0, 0, 1, 3]]) / 16
    pixels = np.diff(stats.norm.cdf(np.arange(-7.5, 8), scale=0.8))
    expected = blur(power_law((32, 33)), np.outer(pixels, pixels), "periodic")
    psf = PowerLawPSF((32, 33), alpha=ALPHA, beta=BETA, core_width=0.8, known_kernel=known)
    assert l1(psf, blur(expected, known, "periodic")) < 1e-12


@pytest.mark.parametrize("variant", VARIANTS)
def test_derivatives_match_finite_differences(variant):
    psf = PowerLawPSF((24, 19), alpha=ALPHA, beta=BETA, **VARIANTS[variant])
    point = flatten(psf.parameter_values()).detach()
    units = torch.eye(len(point), dtype=torch.float64)
    expected = [
        (KernelFunction(psf)(point + 1e-6 * e) - KernelFunction(psf)(point - 1e-6 * e)) / 2e-6
        for e in units
    ]
    tangents = KernelFunction(psf).expand(KernelFunction(psf).tangents(point, units))
    torch.testing.assert_close(tangents, torch.stack(expected), atol=1e-8, rtol=1e-6)
    assert torch.autograd.gradcheck(KernelFunction(psf), point.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("shape", [(5, 6), (6, 5), (20, 21), (4, 30)])
@pytest.mark.parametrize("support", [(10, 11), (11, 10)])
def test_cropping_and_padding_keep_the_centre_and_the_values(support, shape):
    kernel = PowerLawPSF(support, alpha=ALPHA).kernel(shape)
    assert kernel.shape == shape
    assert kernel[shape[0] // 2, shape[1] // 2] == ALPHA


@pytest.mark.parametrize("variant", VARIANTS)
def test_it_behaves_as_a_torch_module(variant):
    psf = PowerLawPSF((16, 16), alpha=ALPHA, beta=BETA, **VARIANTS[variant])
    other = PowerLawPSF((16, 16), **VARIANTS[variant])
    other.load_state_dict(psf.state_dict())
    single = copy.deepcopy(psf).to(torch.float32)
    assert torch.equal(other(), psf())
    torch.testing.assert_close(single(), psf().float())
    assert copy.deepcopy(psf).to("meta")().device.type == "meta"


def test_enclosed_energy_and_its_band_match_sampling(rng):
    psf = PowerLawPSF((24, 24), alpha=ALPHA, beta=[2.5, 2, 3])
    root = rng.normal(size=(4, 4)) * 1e-3
    psf.covariance = torch.tensor(root @ root.T)
    radii, distance = [5, 0, 2.5], np.hypot(*offsets((24, 24)))
    draws = [ALPHA, 2.5, 2, 3] + rng.normal(size=(1500, 4)) @ root.T
    kernels = np.array([power_law((24, 24), draw[0], draw[1:]) for draw in draws])
    sampled = np.array([kernels[:, distance <= radius].sum(1) for radius in radii])

    curve, profile = psf.enclosed_energy(radii), psf.profile()

    np.testing.assert_allclose(curve.value, sampled.mean(1), atol=2e-4)
    np.testing.assert_allclose(curve.stderr, sampled.std(1), rtol=0.06)
    assert profile.radius[0] == 1
    assert profile.value[0] == pytest.approx(kernels[:, 12, 13].mean(), rel=1e-3)
    assert profile.stderr[0] == pytest.approx(kernels[:, 12, 13].std(), rel=0.06)
    assert psf.stderr["alpha"] == pytest.approx(np.linalg.norm(root[0]))


def test_a_binned_psf_blurs_binned_frames_as_binning_the_blurred_ones_does(rng):
    psf = PowerLawPSF((64, 64), alpha=ALPHA, beta=BETA, pixel_size=(1.0, "arcsec"))
    coarse = ndimage.gaussian_filter(rng.random((32, 32)), 1)
    fine = blur(np.kron(coarse, np.ones((2, 2))), power_law((64, 64)), "periodic")
    binned = psf.rescaled(0.5)
    expected = fine.reshape(32, 2, 32, 2).mean((1, 3))
    np.testing.assert_allclose(blur(coarse, binned().numpy(), "periodic"), expected, rtol=1e-4)
    assert binned.pixel_size == (2.0, "arcsec")


def test_a_refined_psf_keeps_its_wings_and_its_sharp_core():
    fine = PowerLawPSF((128, 128), alpha=ALPHA, beta=BETA)
    refined = fine.rescaled(0.5).rescaled(2)
    outside = [1 - psf.enclosed_energy([8, 30]).value for psf in (refined, fine)]
    np.testing.assert_allclose(*outside, rtol=0.05)
    assert refined()[64, 64] == pytest.approx(ALPHA, abs=0.06)


def test_a_refined_gaussian_is_a_wider_gaussian():
    def gaussian(size, width):
        kernel = np.exp(-(np.hypot(*offsets((size, size))) ** 2) / 2 / width**2)
        return kernel / kernel.sum()

    assert l1(as_psf(gaussian(21, 2)).rescaled(2), gaussian(42, 4)) < 0.03


@pytest.mark.parametrize(
    "arguments",
    [
        {"alpha": 1.2},
        {"alpha": [0.7, 0.8]},
        {"beta": [2, -1]},
        {"beta": []},
        {"beta": np.inf},
        {"ellipticity": (0.8, 0.8)},
        {"core_width": 0},
        {"boundary": "wrap"},
        {"pixel_size": "12 um"},
    ],
)
def test_a_bad_parameter_is_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        PowerLawPSF((8, 8), **arguments)


def test_a_start_without_a_shape_says_so():
    with pytest.raises(InputError, match="no shape yet"):
        PowerLawPSF().kernel()
