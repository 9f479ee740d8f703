"""The basis of a sum of exponentials, and its derivatives.

y holds the logarithms of the rates, then the IRF's shift in samples if there is an IRF. z holds a
curve's amplitudes, then its background if it has one. The basis does not grow with the number of
curves, so it is computed on the host.
"""

import math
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
    """The curves exp(−rate · t), where t is the time that has `elapsed` since the first sample.

    If a pulse comes every `period`, what the earlier ones left only makes each curve higher.
    """

    elapsed: Floats
    period: float = math.inf

    def curves(self, y: Floats) -> Floats:
        """One row for each rate."""
        return _all_pulses(np.exp(y)[:, None], self.elapsed, self.period)[0]

    def slopes(self, y: Floats) -> Floats:
        """The derivatives of the curves, with one leading entry for each of y's."""
        return _by_own_rate(_all_pulses(np.exp(y)[:, None], self.elapsed, self.period)[1])


class Reconvolution:
    """Exponentials convolved with a measured IRF that can be shifted by any time.

    The IRF's running sum is interpolated by a monotone cubic. So the shifted IRF is nonnegative,
    keeps its area, is smooth in the shift, and is exact at whole samples. The convolution is a
    recursion, which unlike an FFT adds no round-off where the curve is near zero.

    Args:
        irf: The response at every sample, fitted or not.
        interval: The time between samples.
        window: The samples that are fitted.
        period: The time between pulses, which is no shorter than the IRF's record.
    """

    def __init__(
        self, irf: Floats, interval: float, window: slice, period: float = math.inf
    ) -> None:
        # The repeated end values level the interpolant off, as the IRF is zero beyond them.
        knots, area = np.arange(-1.0, len(irf) + 2), np.r_[0, 0, irf.cumsum(), irf.sum()]
        self._area = PchipInterpolator(knots, area / area[-1])
        self._edges, self._interval, self._window = knots[1:-1], interval, window
        self._period = period / interval
        # The samples from the record's end to each sample of the next period.
        self._since_end = np.arange(len(irf)) + self._period - (len(irf) - 1)

    def curves(self, y: Floats) -> Floats:
        """One row for each rate."""
        return self._repeated(y, self._convolve(y, self._shifted(y[-1]).clip(min=0)))

    def slopes(self, y: Floats) -> Floats:
        """The derivatives of the curves, with one leading entry for each of y's."""
        steps = np.exp(y[:-1]) * self._interval
        curves = self._convolve(y, self._shifted(y[-1]))
        of_one_pulse = [
            lfilter([0, -step * np.exp(-step)], [1, -np.exp(-step)], curve)
            for step, curve in zip(steps, curves, strict=True)
        ]
        by_rate = self._repeated(y, np.stack(of_one_pulse))
        if self._period < math.inf:
            by_rate += curves[:, -1:] * self._leftover(y)[1]
        by_shift = self._repeated(y, self._convolve(y, -self._shifted(y[-1], derivative=1)))
        return np.concatenate([_by_own_rate(by_rate), by_shift[None]])

    def _shifted(self, shift: float, derivative: int = 0) -> Floats:
        # What is shifted out of one period comes in from its neighbour.
        turns = [0] if self._period == math.inf else [-self._period, 0, self._period]
        edges = np.add.outer(turns, self._edges - shift).clip(self._edges[0], self._edges[-1])
        return np.diff(self._area(edges, derivative)).sum(0)

    def _convolve(self, y: Floats, irf: Floats) -> Floats:
        ratios = np.exp(-np.exp(y[:-1]) * self._interval)
        return np.stack([lfilter([1], [1, -ratio], irf) for ratio in ratios])

    def _repeated(self, y: Floats, curves: Floats) -> Floats:
        """The fitted samples of one pulse's curves, plus the tails of all earlier pulses."""
        fitted = curves[:, self._window]
        return (
            fitted if self._period == math.inf else fitted + curves[:, -1:] * self._leftover(y)[0]
        )

    def _leftover(self, y: Floats) -> tuple[Floats, Floats]:
        steps = np.exp(y[:-1, None]) * self._interval
        return _all_pulses(steps, self._since_end[self._window], self._period)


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
        # Finite differences suffice: an error in the Hessian only slows the last steps a little.
        shape, steps = self._model.shape, _DIFFERENCE * np.eye(len(self._y))
        ahead = np.stack([shape.slopes(self._y + step) for step in steps])
        bends = self._model.columns((ahead - shape.slopes(self._y)) / _DIFFERENCE, 0.0)
        hessian = bends.mT.flatten(2) @ pairing.T.flatten()
        return (hessian + hessian.T) / 2


def _all_pulses(rates: Floats, time: Floats, period: float) -> tuple[Floats, Floats]:
    """Σ exp(−rate (time + k period)) over all k ≥ 0, and its derivative in the rate's logarithm."""
    gain = -1 / np.expm1(-rates * period)
    mean_age = time if period == math.inf else time + period * (gain - 1)
    curves = gain * np.exp(-rates * time)
    return curves, -rates * mean_age * curves


def _by_own_rate(rows: Floats) -> Floats:
    """Spread derivatives over a new leading axis, given that a curve depends on one rate only."""
    return np.eye(len(rows))[:, :, None] * rows
