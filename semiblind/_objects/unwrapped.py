"""`unwrap`: the numbers of a user's object, what it says about them, and the way back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from semiblind._arrays import as_array
from semiblind._errors import InputError
from semiblind._objects.kinds import Contents, contents_of

_SAME_SIZE = 0.02  # pixels of one instrument differ by less, as its focus or distance drifts


@dataclass(frozen=True, eq=False)
class Unwrapped(Contents):
    """An object's contents, with the means to match other values to them and to go back."""

    def wrap(self, result: Any) -> Any:
        """`result`, which has the shape of `array`, as the kind of object that was given."""
        if self.rebuild is None:
            return result
        if tuple(result.shape) != tuple(self.array.shape):
            raise InputError(
                f"A result of shape {tuple(result.shape)} cannot take the coordinates of images "
                f"of shape {tuple(self.array.shape)}."
            )
        return self.rebuild(result.detach().cpu().numpy() if isinstance(result, Tensor) else result)

    def in_same_unit(self, other: Any, name: str) -> Any:
        """The plain values of `other`, such as a bias, in this unit. Bare numbers are in it."""
        taken = unwrap(other, name)
        factor = _conversion(taken.unit, self.unit, name)
        return taken.array if factor == 1 else taken.array * factor


def unwrap(values: Any, name: str) -> Unwrapped:
    """Take apart a Map, NDData, Quantity, DataArray, `Image` or masked array, or a list of them.

    >>> taken = unwrap(np.ma.masked_equal([[1, 9]], 9), "images")
    >>> taken.array.tolist(), taken.wrap(2 * taken.array).tolist()
    ([[1.0, nan]], [[2.0, None]])
    """
    if isinstance(maps := getattr(values, "maps", None), list):  # a MapSequence
        listed = unwrap(maps, name)
        return replace(listed, rebuild=lambda new: type(values)(listed.wrap(new), sortby=None))
    if isinstance(values, list | tuple):
        return _unwrap_list(values, name)
    return Unwrapped(**vars(contents_of(values)))


def _unwrap_list(values: list[Any] | tuple[Any, ...], name: str) -> Unwrapped:
    items = [unwrap(value, name) for value in values]
    if not any(item.rebuild for item in items):
        return Unwrapped(values)
    unit = next((item.unit for item in items if item.unit is not None), None)
    factors = [_conversion(item.unit, unit, f"An item of {name}") for item in items]
    arrays = (as_array(item.array, name) for item in items)
    stack = as_array([a if f == 1 else a * f for a, f in zip(arrays, factors, strict=True)], name)

    def rebuild(new: Any) -> Any:
        parts = [item.wrap(x / f) for item, x, f in zip(items, new, factors, strict=True)]
        # Arrays are stacked, as plain ones are, unless that would lose a unit.
        if all(isinstance(part, np.ndarray) for part in parts):
            if unit is None:
                return np.ma.stack(parts)
            if len({type(part) for part in parts}) == 1 and not np.ma.isMaskedArray(parts[0]):
                return np.stack(parts)
        return parts

    axes = {item.axes for item in items}
    shared = axes.pop() if len(axes) == 1 else None
    return Unwrapped(
        stack,
        rebuild,
        unit,
        _shared_pixel_size(items, name),
        shared and f"Q{shared}",
        wcs=lambda: [wcs for item in items for wcs in item.wcs()],
        is_bottom_up=all(item.is_bottom_up for item in items),
    )


def _shared_pixel_size(items: list[Unwrapped], name: str) -> tuple[float, str] | None:
    sizes = [item.pixel_size for item in items if item.pixel_size]
    for width, unit in sizes[1:]:
        if unit != sizes[0][1] or not math.isclose(width, sizes[0][0], rel_tol=_SAME_SIZE):
            raise InputError(
                f"The items of {name} have pixels of {sizes[0][0]:g} {sizes[0][1]} and of "
                f"{width:g} {unit}, which one PSF cannot describe; give them separately."
            )
    return sizes[0] if sizes else None


def _conversion(unit: Any, target: Any, name: str) -> float:
    """The factor from one unit to another. Only an astropy unit knows any but its own."""
    if unit is None or target is None or str(unit).strip() == str(target).strip():
        return 1.0
    try:
        return float(unit.to(target) if hasattr(unit, "to") else 1 / target.to(unit))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} is in {str(unit)!r}, which cannot be converted to the {str(target)!r} of the "
            f"images; give both in one unit."
        ) from error
