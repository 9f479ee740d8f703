"""From a context as the user has it to a wider view in the unit of the prepared frames."""

import math
from collections.abc import Sequence

from torch import Tensor

from semiblind._arrays import as_array, as_tensor
from semiblind._errors import InputError
from semiblind.imaging.blur import Context, Level, Pyramid, WiderView
from semiblind.imaging.sensor.readout import Sensor

_CELLS = 32  # along the frame's longer side, where it is compared with the context
_MISMATCH = 0.15  # the median difference between the two, as a share of the light


def context_images(context: Context, shape: Sequence[int], like: Tensor) -> Tensor:
    """One image for each frame of a stack of this shape, with its gaps filled in."""
    if not isinstance(context, Context):
        raise InputError(
            f"context is a {type(context).__name__}; give semiblind.Context(images, origin, scale)."
        )
    images, count = as_array(context.images, "The context"), math.prod(shape[:-2])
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
    return view, [] if (mismatch < _MISMATCH).all() else [_UNLIKE]


_UNLIKE = (
    "The context does not look like the frames where the two overlap, so the light from outside "
    "may be wrong. Check that it shows the same exposure, and where it is placed."
)
