"""Which axes of a user's array are an image's, and which kernel belongs to each image."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from semiblind._arrays import as_array
from semiblind._errors import InputError
from semiblind._objects import unwrap
from semiblind.imaging.psf import match_kernels
from semiblind.imaging.sensor import Sensor

_MOST_COLOURS = 4


@dataclass(frozen=True)
class Layout:
    """The order that puts an image's axes last.

    Attributes:
        order: The array's axes: first those that count images, then (Z,) Y and X.
        ndim: The axes of one image.
        kernels: Which kernel each image takes. It broadcasts against the axes that count images.
        has_colours: Whether an axis counts colours or channels, whose flats may not be averaged.
    """

    order: tuple[int, ...]
    ndim: int
    kernels: NDArray[np.int_]
    has_colours: bool = False

    def arrange(self, values: Any) -> Any:
        """An array with the images' axes in this order. One with other axes stays as it is."""
        if values is None or np.ndim(values) != len(self.order):
            return values
        return _permuted(as_array(values, "A map of the pixels"), self.order)

    def arrange_sensor(self, sensor: Sensor, flat: Any, shape: tuple[int, ...]) -> Sensor:
        """The sensor with its maps arranged for images of `shape`, and with `flat` if given."""
        if self.is_plain and flat is None:
            return sensor
        flat = sensor.flat if flat is None else unwrap(flat, "flat").array
        # Flats are averaged, so a stack that has its frames last already needs no more.
        if not self.has_colours and tuple(np.shape(flat)[-2:]) != shape[-2:]:
            flat = self.arrange(flat)
        bias, valid = self.arrange(sensor.bias), self.arrange(sensor.valid)
        return replace(sensor, bias=bias, valid=valid, flat=flat)

    def restore(self, images: Any) -> Any:
        """The inverse of `arrange`."""
        return _permuted(images, tuple(np.argsort(self.order).tolist()))

    @property
    def is_plain(self) -> bool:
        return self.order == tuple(range(len(self.order)))


def find_layout(
    shape: tuple[int, ...], axes: str | None, support: tuple[int, ...], batch: tuple[int, ...]
) -> Layout:
    """The layout of images of this `shape`, for a `batch` of kernels of one `support`."""
    ndim = len(support)
    if len(shape) < ndim or not math.prod(shape[-ndim:]):
        raise InputError(
            f"The images have shape {shape}, but a kernel of shape {support} needs {ndim} axes or "
            f"more, none of them empty."
        )
    axes = _guess(shape) if axes is None else _checked(axes, shape)
    inner = [axes.index("Y"), axes.index("X")]
    if ndim == 3:
        depth = axes.find("Z") if "Z" in axes else max(axes.rfind("Q"), axes.rfind("I"))
        if depth >= 0:
            inner.insert(0, depth)
        elif not batch and support[0] == shape[max(set(range(len(shape))) - set(inner))]:
            ndim, batch = 2, support[:1]  # its planes are the channels' own kernels
        else:
            raise InputError(
                f"A kernel of shape {support} needs volumes, but the axes are {axes} {shape}, with "
                f"no Z; name one in axes, or give a 2-D kernel, or one for each channel."
            )
    outer = [axis for axis in range(len(shape)) if axis not in inner]
    kernels = match_kernels(batch, [shape[axis] for axis in outer])
    return Layout((*outer, *inner), ndim, kernels, "C" in axes or "S" in axes)


def from_picture(images: Any) -> tuple[Any, str | None, int | None]:
    """A PIL image's values, their axes, and which colour is opacity. Anything else is passed on."""
    if not hasattr(images, "getbands"):
        return images, None, None
    if images.mode in ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB"):  # these values are not light
        images = images.convert("RGBA" if images.has_transparency_data else "RGB")
    bands = images.getbands()
    return np.asarray(images), "YXS"[: 2 + (len(bands) > 1)], -1 if bands[-1] == "A" else None


def _guess(shape: tuple[int, ...]) -> str:
    """Three or four values at each pixel are colours, as they are in a file."""
    if len(shape) > 2 and 3 <= shape[-1] <= _MOST_COLOURS < min(shape[-3:-1]):
        return "Q" * (len(shape) - 3) + "YXS"
    return "Q" * (len(shape) - 2) + "YX"


def _checked(axes: str, shape: tuple[int, ...]) -> str:
    axes = str(axes).upper()
    named = axes.replace("Q", "")
    is_known = set("YX") <= set(axes) <= set("TZCSQIYX") and len(set(named)) == len(named)
    if not is_known or len(axes) != len(shape):
        raise InputError(
            f"axes is {axes!r}, for images of shape {shape}; give one letter for each axis: Y and "
            f"X, and any of T, Z, C, S (colour) and Q (other)."
        )
    return axes


def _permuted(values: Any, order: tuple[int, ...]) -> Any:
    return values.permute(order) if isinstance(values, Tensor) else values.transpose(order)
