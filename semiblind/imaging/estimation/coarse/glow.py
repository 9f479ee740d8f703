"""A smooth glow that adds to each frame, as a sum of cosines with a prior on their sizes.

The cosines belong to a field that is wider than the frame, so that the glow may slope at the edge.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

_MODES = 9  # along each axis
_WIDENING = 1.4
# Over which the glow changes, in sides of the frame. On simulated stops under glows of several
# widths, a longer one predicted the stops as well, but by leaving the glow's curve to the wings.
_LENGTHS = (0.6, 0.35, 0.2)
_FAINT = 1e-3  # of the light in the dark region
COUNT = _MODES**2


def glow_columns(points: Tensor, shape: Sequence[int]) -> Tensor:
    """Each cosine at each (row, column)."""
    y, x = (_cosines(at, size) for at, size in zip(points.T, shape, strict=True))
    return (y[:, :, None] * x[:, None, :]).flatten(1)


def glow_images(coefficients: Tensor, shape: Sequence[int], like: Tensor) -> Tensor:
    """The glow of each frame, on the device of `like`."""
    y, x = (
        _cosines(torch.arange(size).double(), size).to(like.dtype).to(like.device) for size in shape
    )
    return y @ coefficients.view(-1, _MODES, _MODES).to(like.dtype).to(like.device) @ x.T


def glow_sizes(shape: Sequence[int], light: float) -> Iterator[Tensor]:
    """Priors to choose from, the strictest first: the expected size of each coefficient."""
    y, x = (torch.arange(_MODES).double() * (math.pi * max(shape) / (_WIDENING * n)) for n in shape)
    square = (y[:, None] ** 2 + x**2).flatten()
    # A glow is absent, or free to be as bright as the stray light. One that is allowed only a part
    # of that leaves the rest to the far wings, which fit the stops as well and the scene worse.
    for size, length in ((_FAINT, _LENGTHS[0]), *((1, length) for length in _LENGTHS)):
        power = (1 + square * length**2 / 10) ** -6  # Matérn's spectrum, for ν = 5
        yield size * light * (power / power.sum()).sqrt()


def _cosines(positions: Tensor, size: int) -> Tensor:
    phase = math.pi * (0.5 + ((positions + 0.5) / size - 0.5) / _WIDENING)
    return (phase[:, None] * torch.arange(_MODES)).cos()
