"""Checking a dark mask."""

from torch import Tensor

from semiblind._errors import InputError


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


def bounding_box(mask: Tensor, *, margin: int) -> tuple[slice, ...]:
    """The rows and columns that hold a mask of one frame, and a margin around it."""
    spans = (mask.any(dim).nonzero().aminmax() for dim in (1, 0))
    return tuple(slice(max(int(low) - margin, 0), int(high) + margin + 1) for low, high in spans)
