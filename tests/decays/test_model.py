import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from semiblind.decays.model import DecayModel, Exponentials, Reconvolution

TIME = 0.1 * np.arange(60)
IRF = np.exp(-(((TIME - 1) / 0.2) ** 2)) * (np.abs(TIME - 1) < 0.55)
SHAPES = {
    "plain": Exponentials(TIME[:47]),
    "plain, repeated": Exponentials(TIME[:47], 5.0),
    "irf": Reconvolution(IRF, 0.1, slice(3, 50)),
    "irf, repeated": Reconvolution(IRF, 0.1, slice(3, 50), 6.23),
}


@pytest.mark.parametrize("shift", [-9, 0, 3])
def test_a_period_of_the_whole_record_gives_a_circular_convolution(shift):
    wrapped = np.exp(-0.3 * TIME) / (1 - np.exp(-0.3 * 6))
    expected = np.fft.irfft(np.fft.rfft(np.roll(IRF, shift) / IRF.sum()) * np.fft.rfft(wrapped))
    curves = Reconvolution(IRF, 0.1, slice(None), 6.0).curves(np.array([np.log(0.3), shift]))
    np.testing.assert_allclose(curves[0], expected, atol=1e-12)


@pytest.mark.parametrize("shift", [-2, 0, 7])
def test_a_whole_shift_gives_numpys_convolution(shift):
    expected = np.convolve(np.roll(IRF, shift) / IRF.sum(), np.exp(-2 * TIME))[3:50]
    curves = SHAPES["irf"].curves(np.array([np.log(2), shift]))
    np.testing.assert_allclose(curves[0], expected, atol=1e-14)


@given(shift=st.floats(-3, 20))
def test_a_shifted_irf_keeps_its_area_and_moves_its_centre(shift):
    (moved,) = Reconvolution(IRF, 0.1, slice(None)).curves(np.array([20, shift]))
    assert moved.min() >= 0
    assert moved.sum() == pytest.approx(1)
    assert moved @ np.arange(60) == pytest.approx(10 + shift, abs=0.02)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("bins", [None, np.array([0, 1, 5, 20, 47])])
def test_derivatives_match_finite_differences(shape, bins, rng):
    model = DecayModel(SHAPES[shape], True, torch.zeros(0).double(), bins=bins)
    y, units = torch.tensor([-0.5, 1.0, 0.3]).double(), 1e-5 * torch.eye(3).double()
    pairing = torch.tensor(rng.standard_normal(model(y).matrix.shape))

    slopes = torch.stack([model(y + h).matrix - model(y - h).matrix for h in units]) / 2e-5
    bends = torch.stack([model(y + h).slopes - model(y - h).slopes for h in units]) / 2e-5

    torch.testing.assert_close(model(y).slopes, slopes)
    torch.testing.assert_close(
        model(y).hessian(pairing), (bends * pairing).sum((2, 3)), atol=1e-5, rtol=1e-4
    )
