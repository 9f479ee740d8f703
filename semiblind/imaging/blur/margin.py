"""The blur of a scene that goes on past the frame, in a margin that is solved for too.

A wide kernel brings much light in from outside. Taking that for a mirror image of the inside is
wrong for a crop, and the deconvolution amplifies the mistake.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from semiblind.imaging.blur.grid import Grid, fast_size
from semiblind.imaging.blur.operator import Blur
from semiblind.optim.host import to_host

_OUTSIDE = 0.005  # the share of a kernel's light that may lie beyond its reach, along each axis


class MarginBlur(Blur):
    """Takes a scene in the shape of its periodic grid to the frame in the middle of it.

    Args:
        shape: The shape of a frame.
        kernel: The kernel, with its centre at n // 2.
        reaches: Its `reach`.
    """

    def __init__(self, shape: Sequence[int], kernel: Tensor, reaches: Sequence[int]) -> None:
        size = scene_shape(shape, reaches)
        grid = Grid(size, kernel.shape, "periodic", whole_period=True)
        super().__init__(grid, grid.transfer(kernel))
        spans = [((total - n) // 2, n) for total, n in zip(size, shape, strict=True)]
        self._frame: tuple[Any, ...] = (..., *(slice(before, before + n) for before, n in spans))
        self._pads = [
            pad
            for total, (before, n) in zip(size[::-1], spans[::-1], strict=True)
            for pad in (before, total - before - n)
        ]
        self._conjugate = self.transfer.conj().resolve_conj()

    def apply(self, v: Tensor) -> Tensor:
        return self.crop(super().apply(v))

    def adjoint(self, r: Tensor) -> Tensor:
        return self.grid.convolve(torch.nn.functional.pad(r, self._pads), self._conjugate)

    def normal(self, v: Tensor, weight: Tensor) -> Tensor:
        return self.adjoint(self.apply(v).mul_(weight))

    def diagonal(self, weight: Tensor) -> Tensor:
        return super().diagonal(self.extend(weight) if weight.ndim else weight)

    def preimage(self, r: Tensor) -> None:
        return None

    def extend(self, frames: Tensor) -> Tensor:
        for dim, before, after in zip(
            range(-1, -4, -1), self._pads[::2], self._pads[1::2], strict=False
        ):
            length = frames.shape[dim]
            index = torch.arange(-before, length + after, device=frames.device) % (2 * length)
            frames = frames.index_select(dim, index.minimum(2 * length - 1 - index))
        return frames

    def crop(self, scene: Tensor) -> Tensor:
        return scene[self._frame]


def scene_shape(shape: Sequence[int], reaches: Sequence[int]) -> list[int]:
    """A frame with its margins. For a very wide kernel, opposite margins may share their pixels."""
    margins = (min(max(n // 2, r), 2 * r, 2 * n) for n, r in zip(shape, reaches, strict=True))
    return [fast_size(n + both) for n, both in zip(shape, margins, strict=True)]


def reach(kernel: Tensor) -> list[int]:
    """How far from its centre a kernel sends all but a little of its light, along each axis."""
    reaches = []
    for dim, width in enumerate(kernel.shape):
        light = to_host(kernel.movedim(dim, 0).reshape(width, -1).sum(1)).abs()
        distance = (torch.arange(width) - width // 2).abs()
        within = distance.bincount(light).cumsum(0)
        reaches.append(int((within < (1 - _OUTSIDE) * within[-1]).sum()))
    return reaches
