"""Negative log-likelihoods ℓ(μ; b) of a datum b, given its predicted mean μ.

Each is zero at a perfect fit and positive elsewhere, so the objective bounds what is left to gain.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


class Loss(ABC):
    """A loss, entry by entry. Subclass it to add your own."""

    @abstractmethod
    def value(self, mean: Tensor, data: Tensor) -> Tensor:
        """The loss ℓ."""

    @abstractmethod
    def weight(self, mean: Tensor, data: Tensor) -> Tensor:
        """A positive model of ∂²ℓ/∂μ². A tensor with no axes stands for a constant."""

    def curvature(self, mean: Tensor, data: Tensor) -> Tensor:
        """The exact ∂²ℓ/∂μ², for Newton's own Hessian. The weight stands in for it by default."""
        return self.weight(mean, data)

    def residual(self, mean: Tensor, data: Tensor) -> Tensor:
        """The working residual r, for which ∂ℓ/∂μ = weight · r."""
        return mean - data


@dataclass(frozen=True)
class GaussianLoss(Loss):
    """Least squares: ℓ = (μ − b)² / 2."""

    def value(self, mean: Tensor, data: Tensor) -> Tensor:
        return (mean - data).square_().mul_(0.5)

    def weight(self, mean: Tensor, data: Tensor) -> Tensor:
        return mean.new_ones(())


@dataclass(frozen=True)
class HuberLoss(Loss):
    """Least squares up to a residual x of size t = `threshold`, and t (|x| − t/2) beyond it.

    The weight is min(1, t/|x|): the second derivative is zero beyond t, which is singular.
    """

    threshold: Tensor | float

    def value(self, mean: Tensor, data: Tensor) -> Tensor:
        size = (mean - data).abs()
        inner = size.clamp(max=self.threshold)
        return inner * (size - inner / 2)

    def weight(self, mean: Tensor, data: Tensor) -> Tensor:
        return self.threshold / (mean - data).abs().clamp(min=self.threshold)

    def curvature(self, mean: Tensor, data: Tensor) -> Tensor:
        return ((mean - data).abs() <= self.threshold).to(mean.dtype)


@dataclass(frozen=True)
class PoissonLoss(Loss):
    """Half the Poisson deviance: ℓ = μ − b − b log(μ/b).

    The weight is Fisher's, 1/μ: the second derivative b/μ² vanishes wherever a count is zero.

    Attributes:
        shift: Added to mean and data alike. The variance of Gaussian read noise, in counts².
        floor: The least variance. Below it the loss goes on as least squares, so that the slope
            is (μ − b) / max(μ, floor) for every μ, and still has mean zero at the true one.
            With a floor of zero, a negative mean costs infinity.
    """

    shift: Tensor | float = 0.0
    floor: Tensor | float = 0.0

    def value(self, mean: Tensor, data: Tensor) -> Tensor:
        mean, data = self._shifted(mean), self._shifted(data)
        high_mean, high_data = self._variance(mean), self._variance(data)
        # The slope's integral from b to μ: first the part above the floor, then that below.
        value = high_mean - high_data
        # log(μ/b), accurate both where they are close and where they are far apart.
        logarithm = (value / high_data.minimum(high_mean)).abs_().log1p_().copysign_(value)
        value.addcmul_(data, logarithm, value=-1)
        if _is_zero(self.floor):
            return value.masked_fill_(mean < data.clamp(0, torch.finfo(data.dtype).tiny), torch.inf)
        low_mean, low_data = mean.clamp(max=self.floor), data.clamp(max=self.floor)
        return value + (low_mean - low_data) * ((low_mean + low_data) / 2 - data) / self.floor

    def weight(self, mean: Tensor, data: Tensor) -> Tensor:
        return self._variance(self._shifted(mean)).reciprocal_()

    def curvature(self, mean: Tensor, data: Tensor) -> Tensor:
        weight = self.weight(mean, data)
        exact = (self._shifted(data) * weight).mul_(weight)
        if _is_zero(self.floor):
            return exact
        return exact.where(self._shifted(mean) > self.floor, weight)

    def _shifted(self, counts: Tensor) -> Tensor:
        return counts if _is_zero(self.shift) else counts + self.shift

    def _variance(self, counts: Tensor) -> Tensor:
        least = torch.finfo(counts.dtype).tiny ** 0.5  # its reciprocal can still be squared
        floored = counts if _is_zero(self.floor) else counts.clamp(min=self.floor)
        return floored.clamp(min=least)


def _is_zero(setting: Tensor | float) -> bool:
    return not isinstance(setting, Tensor) and setting == 0
