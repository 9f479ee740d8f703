"""Wings whose strength changes over the field.

The strength at a source is the ratio of its scattered to its direct light, over that ratio at the
detector's centre. Its logarithm is a quadratic in the position, with the five coefficients of the
PSF's parameter `varying`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind._pickles import stable_name

TERMS = 5


@stable_name
class Detector(NamedTuple):
    """The frames on which a varying PSF was fitted.

    Attributes:
        shape: Their rows and columns.
        reference: The (row, column) of their FITS reference pixel, which a cut-out shifts.
    """

    shape: tuple[int, ...]
    reference: tuple[float, float] | None = None


def position_terms(rows: Tensor, columns: Tensor, shape: Sequence[int]) -> Tensor:
    """x, y, x², xy and y² on a grid of pixel positions, with x and y from −1 to 1 on the detector.

    Beyond the detector they keep the values of its edge.
    """
    y, x = (
        (2 * (at + 0.5) / n - 1).clamp(-1, 1) for at, n in zip((rows, columns), shape, strict=True)
    )
    y, x = torch.broadcast_tensors(y[:, None], x)
    return torch.stack([x, y, x * x, x * y, y * y])


def strength(varying: Tensor, rows: Tensor, columns: Tensor, shape: Sequence[int]) -> Tensor:
    """The strength on a grid of pixel positions, on a detector of this shape."""
    return (varying.to(rows).view(-1, 1, 1) * position_terms(rows, columns, shape)).sum(0).exp()
