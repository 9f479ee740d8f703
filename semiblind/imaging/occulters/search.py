"""Finding occulters: convex dark shapes with a sharp edge.

Shapes are proposed on a binned copy of the frame. Each one's edge is then traced at full
resolution and faces the same tests, and the mask keeps clear of that edge's blur. The dark sky
around a bright disk is not convex, so it is no occulter.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from semiblind._errors import InputError
from semiblind.imaging.occulters.examine import Frame, Occulter, examine
from semiblind.imaging.occulters.outline import Mask
from semiblind.imaging.occulters.proposals import Proposal, propose, propose_twins
from semiblind.imaging.sensor import median_of_nine, noise_level

_BINNED_SIZE = 256  # the side, in pixels, that the first search aims for
_TWINS, _LIKENESS = 3, 0.07  # so many disks make a grid, if their radii agree to this share


def find_occulters(frames: Tensor) -> Tensor:
    """A mask of the occulters in each frame, a safe margin inside their edges."""
    masks = np.zeros(frames.shape, bool)
    for frame, mask in zip(frames.detach(), masks, strict=True):
        # Occulters that are too small for one binning are looked for in the next.
        for occulter in next(filter(None, map(_search, _binnings(frame))), ()):
            mask[occulter.box] |= occulter.mask
    if not masks.any():
        raise InputError(
            "No occulter was found: no disk, convex shape, bar or straight edge is much darker "
            "than what lies just outside it. Subtract the bias if the frames have one, or give "
            "the dark mask yourself."
        )
    return torch.from_numpy(masks).to(frames.device)


def _binnings(frame: Tensor) -> Iterator[Frame]:
    noise, full = float(noise_level(frame[None])), frame.cpu().numpy()
    # Beyond 4, the binning grows more slowly than the frame, so that a planet is still seen.
    ratio = math.sqrt(frame.numel()) / _BINNED_SIZE
    binning = max(1, min(round(min(ratio, max(4, ratio / 2))), min(frame.shape) // 32))
    while binning:
        binned = median_of_nine(nn.functional.avg_pool2d(frame[None], binning))[0].cpu().numpy()
        pedestal = max(noise, 1e-3 * float(np.abs(binned).mean()), 1e-30)
        yield Frame(full, binned.clip(0) + pedestal, binning, pedestal)
        binning //= 2


def _search(frame: Frame) -> list[Occulter]:
    claimed = np.zeros(frame.binned.shape, bool)
    found = list(_accept(frame, propose(frame.binned, frame.binning, claimed), claimed))
    if not (disks := [(o.radius, o.darkness) for o in found if o.radius]):
        return found
    radius, darkness = np.median(disks, 0)
    # Beside beam stops, another shape that lets more light through is a part of the sample.
    found = [o for o in found if o.radius or o.darkness > 0.7 * darkness]

    def is_twin(occulter: Occulter) -> bool:
        return abs((occulter.radius or 0) - radius) < _LIKENESS * radius

    if sum(map(is_twin, found)) >= _TWINS:
        claimed[:] = False
        for occulter in found:
            _claim(frame, occulter, claimed)
        twins = propose_twins(frame.binned, frame.binning, claimed, radius)
        found += filter(is_twin, _accept(frame, twins, claimed))
    return found


def _accept(frame: Frame, proposals: Iterator[Proposal], claimed: Mask) -> Iterator[Occulter]:
    for proposal in proposals:
        occulter = examine(frame, proposal)
        if occulter and _claim(frame, occulter, claimed):
            yield occulter


def _claim(frame: Frame, occulter: Occulter, claimed: Mask) -> bool:
    """Mark an occulter's place in the binned frame, unless another is there."""
    box, inside = occulter.outline.fill(claimed.shape, 0, frame.binning)
    if is_free := not claimed[box][inside].any():
        claimed[box] |= inside
    return is_free
