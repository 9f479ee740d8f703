"""Finding hot pixels, cosmic rays and gamma spots.

Light that came through the optics has wings, and a hit on the sensor has none. One cheap pass picks
the few pixels that stand far above a neighbour, and only the patches around those are examined.
"""

import torch
from torch import Tensor

from semiblind.imaging.sensor.pixels import median, median_of_nine, neighbours

_HEIGHT = 5.0  # the least of a spike, in units of the local roughness, which is σ for plain noise
_SPOT_HEIGHT = 20.0  # the same for a spot, whose lack of wings shows only well above the noise
_SPOT_AREA = 12  # the most pixels in a spot: three of 2 × 2 that touch
_WINGS = 0.01  # the most of a spike's height that may show beside it
_REACH = 3  # from the centre of a patch to its border, in pixels


def find_spikes(frames: Tensor) -> Tensor:
    """True for single pixels, thin tracks and small spots far above their surroundings."""
    planes = frames.reshape(-1, *frames.shape[-2:])
    (left, right), (above, below) = neighbours(planes, -1), neighbours(planes, -2)
    roughness = _roughness(planes, (planes - left).abs_(), (planes - above).abs_())
    lowest = left.minimum(right).clamp_(max=above).clamp_(max=below)
    suspects = (planes > lowest.add_(roughness, alpha=_HEIGHT)).nonzero(as_tuple=True)
    patches, in_frame = _patches(planes, *suspects)
    local = roughness[suspects]
    spikes = torch.zeros_like(planes, dtype=torch.bool)
    spikes[suspects] = _is_point_or_track(patches, local) | _is_spot(patches, in_frame, local)
    return spikes.view(frames.shape)


def _roughness(planes: Tensor, across: Tensor, down: Tensor) -> Tensor:
    """The typical step between neighbours around each pixel, given the steps along both axes."""
    roughness = median_of_nine(median_of_nine(down.add_(across).mul_(0.5)), 3)
    # Where most counts are equal the roughness is zero, but one more count is still no spike.
    quantum = across.masked_fill_(across == 0, torch.inf).amin((-2, -1), keepdim=True)
    return roughness.clamp_(min=quantum.maximum(1e-5 * planes.abs().mean((-2, -1), keepdim=True)))


def _patches(planes: Tensor, index: Tensor, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """The square around each pixel, mirrored at the frame's edge, and its part within the frame."""
    offsets = torch.arange(-_REACH, _REACH + 1, device=planes.device)
    wanted = row[:, None, None] + offsets[:, None], column[:, None, None] + offsets
    rows, columns = (
        (size - 1 - (size - 1 - at.abs()).abs()).clamp(min=0)
        for at, size in zip(wanted, planes.shape[1:], strict=True)
    )
    return planes[index[:, None, None], rows, columns], (rows == wanted[0]) & (columns == wanted[1])


def _is_point_or_track(patches: Tensor, roughness: Tensor) -> Tensor:
    centre, around = patches[:, _REACH, _REACH], median(_border(patches[:, 1:-1, 1:-1]))
    first, _, third = _border(patches[:, 2:-2, 2:-2]).topk(3).values.unbind(1)
    # The top of a bright star is noisier than its surroundings, but stands little above the rest.
    point = centre - first > (_HEIGHT * roughness).maximum(0.2 * (first - around))
    # A track has two bright neighbours. So has a thin line of real light, but that has wings.
    wings, height = third - around, centre - third
    return point | ((height > _HEIGHT * roughness) & (wings < _WINGS * height + 2 * roughness))


def _is_spot(patches: Tensor, in_frame: Tensor, roughness: Tensor) -> Tensor:
    """Whether the centre is one of a few high pixels, with hardly any at heights in between."""
    # The highest few pixels of the patch's border may belong to spots too.
    rise = patches - _border(patches).topk(7).values[:, -1, None, None]
    height = rise[:, _REACH, _REACH]
    rise = rise.masked_fill(~in_frame, 0)
    raised = rise > (_WINGS * height + 3 * roughness)[:, None, None]
    high = rise > height[:, None, None] / 3
    beside = slice(_REACH - 1, _REACH + 2, 2)
    is_block = raised[:, _REACH, beside].any(1) & raised[:, beside, _REACH].any(1)
    is_alone = (high.sum((1, 2)) <= _SPOT_AREA) & ((raised & ~high).sum((1, 2)) <= 3)
    return (height > _SPOT_HEIGHT * roughness) & is_block & is_alone


def _border(patches: Tensor) -> Tensor:
    return torch.cat([patches[:, 0], patches[:, -1], patches[:, 1:-1, 0], patches[:, 1:-1, -1]], 1)
