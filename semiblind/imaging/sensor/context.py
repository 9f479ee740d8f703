"""From a context as the user has it to a wider view in the unit of the prepared frames."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from semiblind._arrays import as_array, as_tensor
from semiblind._errors import InputError
from semiblind._objects import Unwrapped, unwrap
from semiblind.imaging.blur import Context, Level, Pyramid, WiderView
from semiblind.imaging.sensor.placement import View, shared_place
from semiblind.imaging.sensor.readout import Sensor

_CELLS = 32  # along the frame's longer side, where it is compared with the context
_OVERHANG = 0.02  # of the frame's side
_MISMATCH = 0.15  # the median difference between the two, as a share of the light


def as_context(context: Any, given: Unwrapped) -> Context | None:
    """A `Context` as it is, or one from an object whose WCS shows where the `given` frames lie."""
    if context is None or isinstance(context, Context):
        return context
    wider = unwrap(context, "context")
    contexts = _views(wider, f"context is a {type(context).__name__} without a WCS")
    frames = _views(given, "The frames have no WCS to place them in the context by")
    return Context(wider.array, *shared_place(frames, contexts))


def _views(taken: Unwrapped, lack: str) -> list[View]:
    systems = taken.wcs()
    if any(wcs is None for wcs in systems):
        raise InputError(
            f"{lack}; give both with one, as a Map has, or give "
            f"semiblind.Context(images, origin, scale)."
        )
    return [View(taken.array.shape[-2:], wcs) for wcs in systems]


def context_images(context: Context, shape: Sequence[int], like: Tensor) -> Tensor:
    """One image for each frame of a stack of this shape, with its gaps filled in."""
    if not isinstance(context, Context):
        raise InputError(
            f"context is a {type(context).__name__}; give semiblind.Context(images, origin, scale)."
        )
    images = as_array(unwrap(context.images, "The context").array, "The context")
    count = math.prod(shape[:-2])
    if images.ndim < 2 or math.prod(images.shape[:-2]) not in (1, count):
        raise InputError(
            f"The context has shape {tuple(images.shape)}, but there are {count} frames; give one "
            f"image for all, or one for each."
        )
    for start, size, room in zip(context.origin, shape[-2:], images.shape[-2:], strict=True):
        if not -0.5 * size < start * context.scale < room * context.scale - 0.5 * size:
            raise InputError(
                f"At the origin {context.origin} and the scale {context.scale:g}, the frames lie "
                f"outside the context of shape {tuple(images.shape[-2:])}; check both."
            )
    planes = as_tensor(images, "The context", like.dtype, like.device).reshape(
        -1, *images.shape[-2:]
    )
    return Sensor().observe(planes, None, None, shared_unit=True).data.expand(count, -1, -1)


def wider_view(
    context: Context, images: Tensor, data: Tensor, bias: Tensor | float
) -> tuple[WiderView, list[str]]:
    """The `images` scaled to match the `data`, and less the same mean `bias`; and any warning."""
    level = Level.resolving(data.shape[1:], max(data.shape[1:]) / _CELLS)
    ours = Pyramid(data)[level] + bias
    theirs = WiderView(images, context.origin, context.scale).on(level)
    # Medians over the brighter half, as the occulter may be elsewhere in the context.
    ours, theirs = ours.flatten(1), theirs.flatten(1)
    bright = theirs.topk(max(theirs.shape[1] // 2, 1)).indices
    ratios = (ours.gather(1, bright) / theirs.gather(1, bright)).nan_to_num(0, 0, 0)
    gains = ratios.sort().values[:, ratios.shape[1] // 2, None]
    mismatch = (ratios / gains - 1).abs().sort().values[:, ratios.shape[1] // 2]
    view = WiderView(images * gains[..., None] - bias, context.origin, context.scale)
    is_alike = bool((mismatch < _MISMATCH).all())
    return view, [_UNLIKE] * (not is_alike) + [_PARTIAL] * _stick_out(context, data.shape[1:], view)


def _stick_out(context: Context, shape: Sequence[int], view: WiderView) -> bool:
    """Whether the frames reach well beyond an edge of the context."""
    corner = (start * context.scale for start in context.origin)
    return any(
        max(-start, start + size - room) > _OVERHANG * size + context.scale
        for start, size, room in zip(corner, shape, view.extent, strict=True)
    )


_UNLIKE = (
    "The context does not look like the frames where the two overlap, so the light from outside "
    "may be wrong. Check that it shows the same exposure, and where it is placed."
)
_PARTIAL = (
    "The frames reach beyond the edge of the context, so the light from outside is taken as zero "
    "on that side. Check where the context is placed, or give a wider one."
)
