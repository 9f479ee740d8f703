"""A user's decay curves, checked and cut to the samples that are fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from semiblind._arrays import Device, DType, as_array, as_tensor, choose_device, choose_dtype
from semiblind._errors import InputError
from semiblind.decays.model import Floats
from semiblind.optim.host import to_host
from semiblind.separable import weigh


@dataclass(frozen=True)
class Curves:
    """Decay curves, one in each row.

    Attributes:
        time: The time of each sample.
        counts: The values, with zero for those that are missing.
        weights: Zero for those that are missing, or None if all are one.
        shape: The user's axes before that of time.
    """

    time: Floats
    counts: Tensor
    weights: Tensor | None
    shape: tuple[int, ...]

    @classmethod
    def read(cls, time: Any, counts: Any, weights: Any, device: Device, dtype: DType) -> "Curves":
        """Check and convert the arguments of `fit_decays`."""
        times, array = as_vector(time, "time"), as_array(counts, "counts")
        if not (np.diff(times) > 0).all():
            at = int(np.argmin(np.diff(times) > 0))
            raise InputError(
                f"time goes from {times[at]:g} to {times[at + 1]:g} at sample {at + 1}; "
                f"give times that increase."
            )
        if array.shape[-1:] != times.shape or 0 in array.shape:
            raise InputError(
                f"counts has shape {tuple(array.shape)}, but there are {len(times)} times; give "
                f"at least one curve, with time along the last axis."
            )
        # Exponentials are too alike for float32, so a device without float64 is not chosen.
        place = choose_device(device, array, dtype or "float64")
        default = "float32" if place.type == "mps" else "float64"
        values = as_tensor(array, "counts", choose_dtype(dtype or default, array, place), place)
        values, weights = weigh(values.detach(), weights, "counts")
        rows = None if weights is None else weights.reshape(-1, len(times))
        return cls(times, values.reshape(-1, len(times)), rows, tuple(values.shape[:-1]))

    def select(self, rows: Tensor | slice, samples: slice) -> "Curves":
        """Some of the curves, over some of the samples."""
        counts = self.counts[:, samples][rows].contiguous()
        weights = None if self.weights is None else self.weights[:, samples][rows]
        return Curves(self.time[samples], counts, weights, (len(counts),))

    def average(self) -> Floats:
        """The mean of the curves, with gaps that all of them share filled from either side."""
        if self.weights is None:
            return to_host(self.counts.mean(0)).numpy()
        sums, known = (to_host(x.sum(0)).numpy() for x in (self.counts, self.weights > 0))
        return np.interp(self.time, self.time[known > 0], sums[known > 0] / known[known > 0])


def as_vector(values: Any, name: str) -> Floats:
    """A vector of finite numbers, on the host."""
    vector = as_tensor(values, name, torch.float64, "cpu").detach().numpy()
    if vector.ndim != 1 or not np.isfinite(vector).all():
        found = "values that are not finite" if vector.ndim == 1 else f"shape {vector.shape}"
        raise InputError(f"{name} has {found}; give a vector of finite numbers.")
    return vector
