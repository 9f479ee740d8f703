"""The penalty that steadies a wide kernel, and the choice of its strength."""

import math
from typing import Self

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur

_POOLS_PER_DECADE = 16
_FAINT = 0.03  # of the typical brightness: what is fainter is smoothed no harder


class GradientPenalty:
    """Σ (zᵢ − zⱼ)² / (sᵢ + sⱼ) over all pairs of neighbours, for a `slack` s at each pixel."""

    def __init__(self, slack: Tensor) -> None:
        self._slack, self._links = slack, {}
        for dim in range(1 - slack.ndim, 0):
            count = slack.shape[dim] - 1
            self._links[dim] = 2 / (slack.narrow(dim, 1, count) + slack.narrow(dim, 0, count))

    @classmethod
    def adapted(cls, strength: Tensor, pilot: Tensor) -> Self:
        """Smooth less where a first estimate is bright, as a scene's contrast grows with its light.

        An even penalty would have to choose between blurred stars and a noisy sky.
        """
        axes = tuple(range(1, pilot.ndim))
        pilot = pilot.clamp(min=0) + torch.finfo(pilot.dtype).eps
        typical = pilot.square().mean(axes, keepdim=True) / pilot.mean(axes, keepdim=True)
        return cls((pilot / typical + _FAINT) ** 1.5 / strength)

    def __call__(self, v: Tensor) -> Tensor:
        result = torch.zeros_like(v)
        for dim, link in self._links.items():
            pull, count = v.diff(dim=dim) * link, v.shape[dim] - 1
            result.narrow(dim, 1, count).add_(pull)
            result.narrow(dim, 0, count).sub_(pull)
        return result

    def __getitem__(self, rows: slice) -> Self:
        return self if rows == slice(None) else type(self)(self._slack[rows])

    def diagonal(self) -> Tensor:
        return 2 * len(self._links) / self._slack


def gradient_power(blur: Blur) -> Tensor:
    """The transfer function of ∇ᵀ∇ on a blur's grid."""
    power = blur.power.new_zeros(())
    for length, count in zip(blur.grid.size, blur.transfer.shape, strict=True):
        index = torch.arange(count, dtype=power.dtype, device=power.device)
        power = power[..., None] + 4 * (index * (math.pi / length)).sin().square()
    return power


@torch.no_grad()
def cross_validate(blur: Blur, images: Tensor) -> Tensor:
    """For each image, the λ of an even penalty λ ‖∇z‖² that generalised cross-validation prefers.

    Each frequency leaves the share λ / (λ + |H|²/|∇|²) of itself in the residual. Frequencies with
    a like ratio are pooled, which makes the score cheap for any λ.
    """
    exponents = torch.arange(
        -16, 8, 1 / _POOLS_PER_DECADE, dtype=images.dtype, device=images.device
    )
    ratios = 10**exponents
    strengths = ratios[9 * _POOLS_PER_DECADE : 18 * _POOLS_PER_DECADE]  # 1e-7 to 100
    pools = torch.bucketize((blur.power / gradient_power(blur)).flatten(), ratios[:-1])
    signal = blur.grid.spectrum(_tapered(images), adjoint=True).abs().square().flatten(1)
    energy = signal.new_zeros(len(signal), len(ratios)).index_add(1, pools, signal)
    members = torch.zeros_like(ratios).index_add(0, pools, signal.new_ones(len(pools)))
    left = strengths / (strengths + ratios[:, None])
    return strengths[((energy @ left.square()) / (members @ left).square()).argmin(1)]


def _tapered(images: Tensor) -> Tensor:
    """Fade to the mean at the edges, which would otherwise look like sharp detail."""
    images = images - images.mean(tuple(range(1, images.ndim)), keepdim=True)
    for dim in range(1 - images.ndim, 0):
        size = images.shape[dim]
        position = (torch.arange(size, dtype=images.dtype, device=images.device) + 0.5) / size
        window = (2 * (math.pi * position).sin()).square().clamp(max=1)
        images = images * window.view(size, *[1] * (-1 - dim))
    return images
