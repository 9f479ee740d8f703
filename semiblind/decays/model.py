"""The basis of a sum of exponentials, and its derivatives.

y holds the logarithms of the rates, then the IRF's shift in samples if there is an IRF. z holds a
curve's amplitudes, then its background if it has one. The basis does not grow with the number of
curves, so it is computed on the host.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter
from torch import Tensor

from semiblind.optim.basis import BasisOperator

Floats: TypeAlias = NDArray[np.float64]

_DIFFERENCE = 1e-6  # in the logarithm of a rate, or in samples of shift


@dataclass(frozen=True)
class Exponentials:
    """The curves exp(−rate · t), where t is the time that has `elapsed` since the first sample."""

    elapsed: Floats

    def curves(self, y: Floats) -> Floats:
        """One row for each rate."""
        return np.exp(-np.exp(y)[:, None] * self.elapsed)

    def slopes(self, y: Floats) -> Floats:
        """The derivatives of the curves, with one leading entry for each of y's."""
        return _by_own_rate(-np.exp(y)[:, None] * self.elapsed * self.curves(y))


class Reconvolution:
    """Exponentials convolved with a measured IRF that can be shifted by any time.

    The IRF's running sum is interpolated by a monotone cubic. So the shifted IRF is nonnegative,
    keeps its area, is smooth in the shift, and is exact at whole samples. The convolution is a
    recursion, which unlike an FFT adds no round-off where the curve is near zero.

    Args:
        irf: The response at every sample, fitted or not.
        interval: The time between samples.
        window: The samples that are fitted.
    """

    def __init__(self, irf: Floats, interval: float, window: slice) -> None:
        # The repeated end values level the interpolant off, as the IRF is zero beyond them.
        knots, area = np.arange(-1.0, len(irf) + 2), np.r_[0, 0, irf.cumsum(), irf.sum()]
        self._area = PchipInterpolator(knots, area / area[-1])
        self._edges, self._interval, self._window = knots[1:-1], interval, window

    def curves(self, y: Floats) -> Floats:
        """One row for each rate."""
        return self._convolve(y, self._shifted(y[-1]).clip(min=0))[:, self._window]

    def slopes(self, y: Floats) -> Floats:
        """The derivatives of the curves, with one leading entry for each of y's."""
        steps = np.exp(y[:-1]) * self._interval
        curves = self._convolve(y, self._shifted(y[-1]))
        by_rate = [
            lfilter([0, -step * np.exp(-step)], [1, -np.exp(-step)], curve)
            for step, curve in zip(steps, curves, strict=True)
        ]
        by_shift = self._convolve(y, -self._shifted(y[-1], derivative=1))
        return np.concatenate([_by_own_rate(np.stack(by_rate)), by_shift[None]])[..., self._window]

    def _shifted(self, shift: float, derivative: int = 0) -> Floats:
        edges = (self._edges - shift).clip(self._edges[0], self._edges[-1])
        return np.diff(self._area(edges, derivative))

    def _convolve(self, y: Floats, irf: Floats) -> Floats:
        ratios = np.exp(-np.exp(y[:-1]) * self._interval)
        return np.stack([lfilter([1], [1, -ratio], irf) for ratio in ratios])


@dataclass(frozen=True)
class DecayModel:
    """Gives the Newton loop its operator at a value of y.

    Attributes:
        shape: The curves of the components.
        background: Whether a constant follows them.
        like: A tensor on the data's device, in its precision.
        bins: The edges of the runs of samples that are averaged, or None to keep every sample.
    """

    shape: Exponentials | Reconvolution
    background: bool
    like: Tensor
    bins: NDArray[np.intp] | None = field(default=None, kw_only=True)

    def __call__(self, y: Tensor) -> BasisOperator:
        return _DecayBasis(self, y.numpy())

    def columns(self, rows: Floats, constant: float) -> Tensor:
        """Turn the components' rows into columns on the device, and add the background's."""
        if self.bins is not None:
            rows = np.add.reduceat(rows, self.bins[:-1], -1) / np.diff(self.bins)
        if self.background:
            rows = np.concatenate([rows, np.full_like(rows[..., :1, :], constant)], -2)
        return torch.tensor(rows, dtype=self.like.dtype).to(self.like.device).mT


class _DecayBasis(BasisOperator):
    def __init__(self, model: DecayModel, y: Floats) -> None:
        super().__init__(model.columns(model.shape.curves(y), 1.0))
        self._model, self._y = model, y

    def differentiate(self) -> Tensor:
        return self._model.columns(self._model.shape.slopes(self._y), 0.0)

    def hessian(self, pairing: Tensor) -> Tensor:
        # Differences will do, as an error here can only slow the last steps a little.
        shape, steps = self._model.shape, _DIFFERENCE * np.eye(len(self._y))
        ahead = np.stack([shape.slopes(self._y + step) for step in steps])
        bends = self._model.columns((ahead - shape.slopes(self._y)) / _DIFFERENCE, 0.0)
        hessian = bends.mT.flatten(2) @ pairing.T.flatten()
        return (hessian + hessian.T) / 2


def _by_own_rate(rows: Floats) -> Floats:
    """Spread derivatives over a new leading axis, given that a curve depends on one rate only."""
    return np.eye(len(rows))[:, :, None] * rows
