import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from semiblind import Convolution, InputError, PowerLawPSF, SemiblindWarning
from semiblind.imaging.blur.grid import Grid
from tests.imaging.reference import BOUNDARIES, blur


@st.composite
def cases(draw):
    """A grid, two batches of images and a lopsided kernel that may be larger than they are."""
    axes = draw(st.sampled_from([2, 2, 3]))
    shape, support = ([draw(st.integers(1, top)) for _ in range(axes)] for top in (23, 30))
    boundary, whole = draw(st.sampled_from(BOUNDARIES)), draw(st.booleans())
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    arrays = (torch.tensor(rng.normal(size=size)) for size in ((2, *shape), (2, *shape), support))
    return Grid(shape, support, boundary, whole_period=whole), *arrays


@settings(max_examples=150)
@given(cases())
def test_convolution_matches_scipy_and_its_adjoints_pass_the_dot_test(case):
    grid, images, other, kernel = case
    transfer = grid.transfer(kernel)
    blurred = grid.convolve(images, transfer)
    np.testing.assert_allclose(blurred, blur(images, kernel.numpy(), grid.boundary), atol=1e-9)
    product = (blurred * other).sum()
    torch.testing.assert_close((images * grid.correlate(other, transfer)).sum(), product)
    torch.testing.assert_close((transfer * grid.cross_spectrum(images, other)).sum().real, product)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(21, 67), (4, 9, 43)])
def test_a_large_grid_gives_the_same_in_strips(shape, boundary, rng, monkeypatch):
    monkeypatch.setattr("semiblind.imaging.blur.grid._STRIP", 1)
    images, other = torch.tensor(rng.normal(size=(2, 2, *shape)))
    kernel = rng.random((3, 4, 7)[-len(shape) :])
    grid = Grid(shape, kernel.shape, boundary)
    transfer = grid.transfer(torch.tensor(kernel))
    blurred = grid.convolve(images, transfer)
    np.testing.assert_allclose(blurred, blur(images, kernel, boundary), atol=1e-9)
    product = (images * grid.correlate(other, transfer)).sum()
    torch.testing.assert_close(product, (blurred * other).sum())


@given(cases())
def test_smoothing_is_symmetric_and_positive(case):
    grid, images, other, kernel = case
    gain = 1 / (grid.transfer(kernel).abs().square() + 1)
    smoothed = grid.smooth(images, gain)
    torch.testing.assert_close((smoothed * other).sum(), (images * grid.smooth(other, gain)).sum())
    assert (smoothed * images).sum() > 0


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_compact_kernel_gets_a_fast_grid_on_an_awkward_frame(boundary):
    assert Grid((1009, 67), (5, 5), boundary).size == (1024, 70 if boundary == "zero" else 72)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_module_and_its_adjoint(boundary, rng):
    psf = PowerLawPSF((14, 9), alpha=0.6, ellipticity=(0.1, 0.3))
    module = Convolution(psf, boundary=boundary)
    images, other = torch.tensor(rng.normal(size=(2, 2, 3, 7, 10)))
    expected = blur(images, psf.kernel().detach().numpy(), boundary)
    np.testing.assert_allclose(module(images).detach(), expected, atol=1e-12)
    torch.testing.assert_close(
        (module(images) * other).sum(), (images * module.adjoint(other)).sum()
    )
    assert module(images.float()).dtype == torch.float32


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_gradients_in_the_images_and_the_kernel(boundary, rng):
    images = torch.tensor(rng.random((2, 5, 6)), requires_grad=True)
    kernel = torch.tensor(rng.random((3, 4)), requires_grad=True)

    def there_and_back(images, kernel):
        module = Convolution(kernel, boundary=boundary)
        return module.adjoint(module(images))

    assert torch.autograd.gradcheck(there_and_back, (images, kernel), fast_mode=True)


def test_the_boundary_defaults_to_the_psfs_and_then_to_reflect():
    assert Convolution(PowerLawPSF((8, 8), boundary="zero")).boundary == "zero"
    assert Convolution(np.ones((3, 3))).boundary == "reflect"


def test_a_kernel_that_peaks_in_its_corner_gets_a_warning():
    with pytest.warns(SemiblindWarning, match="fftshift"):
        Convolution(np.fft.ifftshift(PowerLawPSF((16, 16)).kernel().detach().numpy()))


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.zeros((3, 3)), "sums to 0"),
        (np.full((3, 3), np.nan), "NaN"),
        (np.ones(3), r"shape \(3,\)"),
        (np.ones((3, 3), complex), "complex"),
        ("psf.json", "load_psf"),
        (torch.nn.Linear(1, 1), "no support"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, cause):
    with pytest.raises(InputError, match=cause):
        Convolution(kernel)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_goes_on_to_the_next_layer(dtype):
    blur, images = Convolution(np.ones((3, 3))), torch.ones(1, 3, 8, 8, dtype=dtype)
    network = torch.nn.Sequential(blur, torch.nn.Conv2d(3, 3, 1)).to(dtype)
    assert network(images).dtype == blur.adjoint(images).dtype == dtype


def test_a_psf_used_as_a_layer_points_to_convolution():
    with pytest.raises(InputError, match=r"wrap it in semiblind\.Convolution"):
        torch.nn.Sequential(PowerLawPSF((8, 8)))(torch.ones(8, 8))
