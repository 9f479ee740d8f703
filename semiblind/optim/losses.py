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
        mean, data = mean + self.shift, data + self.shift
        high_mean, high_data = self._variance(mean), self._variance(data)
        # The slope's integral from b to μ: first the part above the floor, then that below.
        excess = high_mean - high_data
        logarithm = torch.where(
            excess > -high_data / 2, (excess / high_data).log1p(), high_mean.log() - high_data.log()
        )
        value = excess - torch.where(data == 0, 0, data * logarithm)
        if not isinstance(self.floor, Tensor) and self.floor == 0:
            return torch.where((mean > 0) | ((mean == 0) & (data == 0)), value, torch.inf)
        low_mean, low_data = mean.clamp(max=self.floor), data.clamp(max=self.floor)
        return value + (low_mean - low_data) * ((low_mean + low_data) / 2 - data) / self.floor

    def weight(self, mean: Tensor, data: Tensor) -> Tensor:
        return self._variance(mean + self.shift).reciprocal()

    def _variance(self, counts: Tensor) -> Tensor:
        least = torch.finfo(counts.dtype).tiny ** 0.5  # its reciprocal can still be squared
        return counts.clamp(min=self.floor).clamp(min=least)
