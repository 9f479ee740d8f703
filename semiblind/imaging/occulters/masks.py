"""Dark masks: checking them, and splitting them for the self-check."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from semiblind._errors import InputError
from semiblind.imaging.psf import Boundary

_DARK_BORDER = 0.25  # of the frame's mean brightness


def check_dark(dark: Tensor, frames: Tensor) -> None:
    """Refuse a mask that is empty, full or plainly inverted, and frames that hold no light."""
    inside, outside = int(dark.count_nonzero()), int((~dark).count_nonzero())
    if not inside:
        raise InputError(
            "The dark mask is empty: it marks no pixel of the frames. It must be True or nonzero "
            "where the scene is known to be black."
        )
    if not outside:
        raise InputError(
            "The dark mask is full: it marks every pixel, which leaves no light to scatter. It "
            "must be True or nonzero only where the scene is known to be black."
        )
    light_inside = float((frames * dark).sum())
    light_outside = float(frames.sum()) - light_inside
    if light_inside > max(light_outside, 0) and light_inside / inside > light_outside / outside:
        raise InputError(
            "The dark mask seems inverted: most of the light is inside it. It must be True or "
            "nonzero where the scene is known to be black."
        )
    if not light_outside > 0:
        raise InputError(
            "The frames hold no light outside the dark mask; check the frames and the bias."
        )


def infer_boundary(frames: Tensor, floor: Tensor | float = 0) -> Boundary:
    """A dark border suggests that nothing shines outside, and a bright one more of the same."""
    rows, columns = frames[:, [0, -1]].flatten(1), frames[:, :, [0, -1]].flatten(1)
    is_dark = torch.cat([rows, columns], 1).mean() - floor < _DARK_BORDER * (frames.mean() - floor)
    return "zero" if is_dark else "reflect"


def bounding_box(mask: Tensor, *, margin: int) -> tuple[slice, ...]:
    """The rows and columns that hold a mask of one frame, and a margin around it."""
    spans = (mask.any(dim).nonzero().aminmax() for dim in (1, 0))
    return tuple(slice(max(int(low) - margin, 0), int(high) + margin + 1) for low, high in spans)


def held_out_half(dark: Tensor) -> Tensor:
    """One half of each connected dark region, cut across its longer side."""
    masks = dark.cpu().numpy()
    half = np.zeros_like(masks)
    for mask, chosen in zip(masks, half, strict=True):
        labels, _ = ndimage.label(mask)
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            region = labels[box] == label
            height, width = region.shape
            position = np.indices(region.shape)[0 if height > 1.5 * width else 1]
            chosen[box] |= region & (position > np.median(position[region]))
    return torch.from_numpy(half).to(dark.device)
