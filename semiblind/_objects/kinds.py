"""How to open each library's kind of object, and how to make another like it.

A kind is known by its attributes and rebuilt by its own class, so no library is imported.
"""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from semiblind._arrays import with_gaps
from semiblind._errors import SemiblindWarning
from semiblind._units import in_standard_unit

_NAMES = {
    "X": ("x", "col", "cols", "column", "columns", "width"),
    "Y": ("y", "row", "rows", "height"),
    "Z": ("z", "depth", "plane", "slice"),
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "channel", "channels", "band", "wavelength", "color", "colour", "rgb"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
# These describe the old values, or how they were packed into integers.
_STALE_CARDS = ("BLANK", "BSCALE", "BZERO", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_STALE_ENCODING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value")


def _no_wcs() -> list[Any]:
    return [None]


@dataclass(frozen=True, eq=False)
class Contents:
    """What an object holds.

    Attributes:
        array: The values, with NaN where they are masked, and with the rows and columns last if
            the object names them. Anything of no known kind is passed on as it is.
        rebuild: Makes an object like the original from new values, or None for a plain array.
        unit: The unit of the values, as an astropy unit or as text.
        pixel_size: A pixel's width and its unit, which is "arcsec" or "um" where possible.
        axes: A letter for each axis of `array`, as in `Image.axes`, if the object names them.
        wcs: Gives the astropy WCS of the rows and columns, or None, for each object that went in.
            It is a function as making one is slow, and may fail.
        is_bottom_up: Whether such objects are shown with their first row at the bottom.
    """

    array: Any
    rebuild: Callable[[Any], Any] | None = None
    unit: Any = None
    pixel_size: tuple[float, str] | None = None
    axes: str | None = None
    wcs: Callable[[], list[Any]] = _no_wcs
    is_bottom_up: bool = False


def contents_of(value: Any) -> Contents:
    """Open one object."""

    def has(*names: str) -> bool:
        # Asking the class leaves properties unevaluated, of which a Map's are slow and may warn.
        return all(hasattr(type(value), n) or n in getattr(value, "__dict__", ()) for n in names)

    if isinstance(value, np.ndarray):
        return _open_array(value)
    if has("meta", "rotation_matrix", "scale"):
        return _open_map(value)
    if has("data", "mask", "meta", "uncertainty", "unit", "wcs"):
        return _open_nddata(value)
    if has("attrs", "coords", "data", "dims"):
        return _open_data_array(value)
    if dataclasses.is_dataclass(value) and has("axes", "data", "pixel_size", "unit"):
        return _open_image(value)
    return Contents(value)


def _open_array(value: Any) -> Contents:
    """A masked array, a Quantity, or either within the other."""
    if np.ma.isMaskedArray(value):
        inner, mask = _open_array(value.data), np.ma.getmaskarray(value)
        inside = inner.rebuild or np.asarray
        return Contents(
            _masked(inner.array, mask),
            lambda new: np.ma.array(inside(new), mask=mask.copy()),
            inner.unit,
        )
    if hasattr(value, "unmasked"):  # astropy's own masked arrays
        inner = _open_array(value.unmasked)
        inside = inner.rebuild or np.asarray
        return Contents(
            _masked(inner.array, value.mask),
            lambda new: type(value).from_unmasked(inside(new), value.mask.copy()),
            inner.unit,
        )
    if hasattr(value, "to_value"):
        return Contents(np.asarray(value), lambda new: new << value.unit, value.unit)
    return Contents(value)


def _open_map(value: Any) -> Contents:
    def rebuild(new: Any) -> Any:
        result = type(value)(new, _fresh_meta(value), mask=copy.copy(value.mask))
        result.plot_settings = copy.deepcopy(value.plot_settings)
        return result

    def wcs() -> list[Any]:
        # SunPy assumes a reference point if there is none.
        return [value.wcs if "crpix1" in value.meta or "crval1" in value.meta else None]

    size = None
    if "cdelt1" in value.meta or "cd1_1" in value.meta:  # else SunPy assumes a scale
        unit = value.spatial_units[0]
        steps = [scale.to_value(f"{unit} / pix") for scale in value.scale]
        size = _pixel_size(math.hypot(*(steps * value.rotation_matrix[:, 0])), unit)
    array = _masked(value.data, value.mask)
    return Contents(array, rebuild, value.unit, size, wcs=wcs, is_bottom_up=True)


def _open_nddata(value: Any) -> Contents:
    def rebuild(new: Any) -> Any:
        kept = {name: getattr(value, name, None) for name in ("mask", "wcs", "flags")}
        kept = {name: copy.deepcopy(part) for name, part in kept.items() if part is not None}
        return type(value)(new, unit=value.unit, meta=_fresh_meta(value), **kept)

    def wcs() -> list[Any]:
        return [value.wcs.sub(2) if hasattr(value.wcs, "sub") else None]

    size = None
    if hasattr(value.wcs, "pixel_scale_matrix"):
        width = math.hypot(*value.wcs.pixel_scale_matrix[:2, 0])
        size = _pixel_size(width, value.wcs.wcs.cunit[0])
    array = _masked(value.data, value.mask)
    return Contents(array, rebuild, value.unit, size, wcs=wcs, is_bottom_up=True)


def _open_data_array(value: Any) -> Contents:
    letters = {dim: _LETTERS.get(str(dim).lower(), "Q") for dim in value.dims}
    # Axes of unknown name stand in for the rows and columns, if those are not named.
    ranks = "TCQZYX" if {"X", "Y"} <= set(letters.values()) else "TCZQYX"
    order = sorted(value.dims, key=lambda dim: ranks.index(letters[dim]))
    ordered = value.transpose(*order)
    inner = (
        _open_array(ordered.data)
        if isinstance(ordered.data, np.ndarray)
        else Contents(ordered.data)
    )
    array, fill = inner.array, value.attrs.get("_FillValue")

    def rebuild(new: Any) -> Any:
        result = ordered.copy(data=inner.rebuild(new) if inner.rebuild else new)
        result.attrs.pop("_FillValue", None)
        result.encoding = {k: v for k, v in value.encoding.items() if k not in _STALE_ENCODING}
        return result.transpose(*value.dims)

    return Contents(
        array if fill is None else with_gaps(array, array == fill),
        rebuild,
        value.attrs.get("units") if inner.unit is None else inner.unit,
        _spacing(value.coords[order[-1]]) if order and order[-1] in value.coords else None,
        "".join(letters[dim] for dim in order[:-2]) + "YX" if len(order) > 1 else None,
    )


def _open_image(value: Any) -> Contents:
    def rebuild(new: Any) -> Any:
        return dataclasses.replace(value, data=new)

    def wcs() -> list[Any]:
        return [value.wcs]

    return Contents(value.data, rebuild, value.unit or None, value.pixel_size, value.axes, wcs)


def _masked(array: Any, mask: Any) -> Any:
    return with_gaps(array, mask) if mask is not None and np.any(mask) else array


def _fresh_meta(value: Any) -> Any:
    """The metadata that still hold for new values. Warns of the attachments that do not."""
    for name in ("uncertainty", "psf"):
        if getattr(value, name, None) is not None:
            warnings.warn(
                f"The {name} of the {type(value).__name__} does not hold for the corrected image, "
                f"so the result has none.",
                SemiblindWarning,
                stacklevel=5,
            )
    meta = copy.deepcopy(value.meta)
    for key in [key for key in meta if str(key).upper() in _STALE_CARDS]:
        meta.pop(key, None)
    return meta


def _spacing(coordinate: Any) -> tuple[float, str] | None:
    """The pixel size of an evenly spaced coordinate with a unit."""
    if coordinate.dtype.kind not in "iuf" or coordinate.size < 2:
        return None
    steps = np.diff(coordinate.to_numpy().astype(float))
    is_even = np.allclose(steps, steps.mean(), rtol=0.01, atol=0)
    return _pixel_size(abs(steps.mean()), coordinate.attrs.get("units", "")) if is_even else None


def _pixel_size(width: float, unit: Any) -> tuple[float, str] | None:
    name = str(unit).strip().lower()
    if name in ("", "pix", "pixel", "pixels", "px") or not 0 < width < math.inf:
        return None
    return in_standard_unit(float(width), name)
