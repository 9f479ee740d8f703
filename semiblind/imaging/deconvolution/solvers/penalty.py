"""The penalty that steadies a wide kernel: it smooths where the scene is flat, and spares edges."""

from typing import Self

import torch
from torch import Tensor


class GradientPenalty:
    """Σ (zᵢ − zⱼ)² / (sᵢ + sⱼ) over all pairs of neighbours, for a `slack` s at each pixel."""

    def __init__(self, slack: Tensor) -> None:
        self._slack, self._links = slack, {}
        for dim in range(1 - slack.ndim, 0):
            count = slack.shape[dim] - 1
            self._links[dim] = 2 / (slack.narrow(dim, 1, count) + slack.narrow(dim, 0, count))

    def __call__(self, v: Tensor) -> Tensor:
        result = torch.zeros_like(v)
        for dim, link in self._links.items():
            step, count = v.diff(dim=dim), v.shape[dim] - 1
            result.narrow(dim, 1, count).addcmul_(step, link)
            result.narrow(dim, 0, count).addcmul_(step, link, value=-1)
        return result

    def __getitem__(self, rows: slice) -> Self:
        return self if rows == slice(None) else type(self)(self._slack[rows])

    def diagonal(self) -> Tensor:
        return _onto_pixels(self._links, self._slack)


def contrast(images: Tensor, passes: int) -> Tensor:
    """The squared differences between neighbours around each pixel."""
    steps = {dim: images.diff(dim=dim).square() for dim in range(1 - images.ndim, 0)}
    return local_mean(_onto_pixels(steps, images), passes)


def local_mean(images: Tensor, passes: int) -> Tensor:
    """Smooth by [1 2 1] / 4 along each axis, several times. The total stays the same."""
    for dim in [*range(1 - images.ndim, 0)] * passes:
        padded = torch.cat([images.narrow(dim, 0, 1), images, images.narrow(dim, -1, 1)], dim)
        images = images.add(padded.diff(2, dim), alpha=0.25)
    return images


def _onto_pixels(links: dict[int, Tensor], like: Tensor) -> Tensor:
    """Give each pixel the sum of the values on its links to its neighbours."""
    result = torch.zeros_like(like)
    for dim, link in links.items():
        for start in (0, 1):
            result.narrow(dim, start, link.shape[dim]).add_(link)
    return result
