"""The flat field: from what the user gives to the gain of each pixel.

A flat near 1 is a gain already. Any other is a raw exposure to even light, which still holds the
bias and has an arbitrary level, so the one is subtracted and the other divided out.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from semiblind._arrays import as_array, as_tensor
from semiblind._errors import InputError
from semiblind.imaging.sensor.pixels import inpaint
from semiblind.imaging.sensor.spikes import find_spikes

_GAINS = (0.1, 10.0)  # the typical values of a flat that is a gain already
_DEAD = 0.05  # of the typical gain; dividing by less would raise the noise twentyfold
_SAMPLE = 100_000  # pixels, from which the typical value is taken


class Flat(NamedTuple):
    """The gain of each pixel, which is NaN for a dead one, and notes on how it was found."""

    gain: NDArray[Any]
    notes: tuple[str, ...]


def prepare_flat(flat: Any, bias: Any, saturation: float | None, *, despike: bool) -> Flat:
    """Average the frames of `flat`, and normalise them if they are raw."""
    frames = _on_host(flat, "flat")
    if frames.ndim < 2 or not frames.numel():
        raise InputError(
            f"flat has shape {tuple(frames.shape)}; give an image, or a stack of them."
        )
    gain, notes = _mean_frame(frames), []
    level = _typical(gain)
    if not _GAINS[0] <= level <= _GAINS[1]:
        if saturation is not None:
            gain = _mean_frame(frames.masked_fill(frames >= saturation, torch.nan))
        if bias is not None:
            gain = gain - _bias_frame(bias, gain.shape)
        level = _typical(gain)
        if not level > 0:
            raise InputError(
                f"The flat holds no light{' above the bias' * (bias is not None)}; give an "
                f"exposure to even light, or each pixel's gain as a number near 1."
            )
        notes.append(
            f"The flat was taken as a raw exposure, and{', less the bias,' * (bias is not None)} "
            f"divided by its typical level of {level:.4g}."
        )
        gain, level = gain / level, 1.0
        if despike:
            gain = _despiked(gain)
    dead = ~(gain.isfinite() & (gain > _DEAD * level))
    if count := int(dead.count_nonzero()):
        notes.append(f"The flat is dead at {count} of its pixels, which count as missing.")
    return Flat(gain.masked_fill(dead, torch.nan).numpy(), tuple(notes))


def _on_host(values: Any, name: str) -> Tensor:
    array = as_array(values, name)
    dtype = torch.float64 if array.dtype in (np.float64, torch.float64) else torch.float32
    return as_tensor(array, name, dtype, "cpu").detach()


def _mean_frame(frames: Tensor) -> Tensor:
    stack = frames.reshape(-1, *frames.shape[-2:])
    return stack[0] if len(stack) == 1 else stack.nanmean(0)


def _bias_frame(bias: Any, shape: torch.Size) -> Tensor:
    values = _on_host(bias, "bias")
    if values.numel() == 1:
        return values.reshape(())
    if values.shape[-2:] != shape:
        raise InputError(
            f"flat has frames of shape {tuple(shape)}, but bias has shape {tuple(values.shape)}; "
            f"take both with the same window and binning."
        )
    return _mean_frame(values)


def _typical(frame: Tensor) -> float:
    """The median of the lit pixels. A beam may fill only a small part of the frame."""
    values = frame.flatten()[:: frame.numel() // _SAMPLE | 1].numpy()
    values = values[np.isfinite(values)]
    if not values.size or (bright := np.quantile(values, 0.98)) <= 0:
        return 0.0
    return float(np.median(values[values > bright / 5]))


def _despiked(gain: Tensor) -> Tensor:
    """A hit on the sensor during the flat's exposure would leave a hole in every frame."""
    unknown = ~gain.isfinite()
    spikes = find_spikes(gain.masked_fill(unknown, 1))
    return torch.where(spikes, inpaint(gain, spikes | unknown), gain)
