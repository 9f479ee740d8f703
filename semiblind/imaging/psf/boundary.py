"""How a scene goes on past the frame's edge. A PSF remembers the one that it was fitted with."""

from collections.abc import Sequence
from typing import Literal, get_args

Boundary = Literal["periodic", "zero", "reflect"]
BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary)


def natural_support(shape: Sequence[int], boundary: Boundary) -> tuple[int, ...]:
    """The support on which every pixel of a frame reaches every other."""
    return tuple(size if boundary == "periodic" else 2 * size for size in shape)
