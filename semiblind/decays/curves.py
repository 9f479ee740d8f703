"""A user's decay curves: checked where they are, and brought to the device a batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from semiblind._arrays import (
    Array,
    Device,
    DType,
    as_array,
    as_tensor,
    broadcast,
    choose_device,
    choose_dtype,
)
from semiblind._errors import InputError
from semiblind._memory import budget
from semiblind.decays.model import Floats
from semiblind.optim.host import to_host
from semiblind.separable import check_known, weigh

# A fit's peak memory in numbers for each sample and each curve, measured with up to four rates.
_PER_SAMPLE, _PER_CURVE = 14, 1000
_FEWEST = 16  # curves in a batch, however small the budget


@dataclass(frozen=True)
class Curves:
    """Decay curves on the device, one in each row.

    Attributes:
        time: The time of each sample.
        counts: The values, with zero for those that are missing.
        weights: Zero for those that are missing, or None if all are one.
    """

    time: Floats
    counts: Tensor
    weights: Tensor | None

    def sums(self) -> Floats:
        """Two rows: the sum of the values at each time, and how many are not missing."""
        known = torch.full(self.time.shape, len(self.counts))
        known = known if self.weights is None else (self.weights > 0).sum(0)
        return np.stack([to_host(self.counts.sum(0)).numpy(), to_host(known).numpy()])

    def average(self) -> Floats:
        """The mean of the curves."""
        return _mean(self.time, *self.sums())


@dataclass(frozen=True)
class Recording:
    """All the curves that were given, in their own place and type.

    Attributes:
        time: The time of each sample.
        counts: The values, with a curve in each row.
        weights: The user's weights in the shape in which the counts were given, or None.
        shape: The user's axes before that of time.
        like: An empty tensor on the device that computes, in its precision.
        batch: How many curves fit the memory budget.
    """

    time: Floats
    counts: Array
    weights: Tensor | None
    shape: tuple[int, ...]
    like: Tensor
    batch: int

    @classmethod
    def read(
        cls, time: Any, counts: Any, weights: Any, device: Device, dtype: DType, memory: Any
    ) -> "Recording":
        """Check the arguments of `fit_decays`."""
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
        like = torch.empty(0, dtype=choose_dtype(dtype or default, array, place), device=place)
        if weights is not None:
            weights = as_tensor(weights, "weights", like.dtype, "cpu").detach()
            weights = broadcast(weights, "weights", array.shape)
        each = (_PER_SAMPLE * len(times) + _PER_CURVE) * like.element_size()
        batch = max(budget(memory, place) // each, _FEWEST)
        rows = array.reshape(-1, len(times))
        return cls(times, rows, weights, tuple(array.shape[:-1]), like, batch)

    def load(self, rows: np.ndarray, samples: slice) -> Curves:
        """The curves with these increasing numbers, over some of the samples."""
        is_run = rows[-1] - rows[0] == len(rows) - 1
        chosen: Any = slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows
        values = self.counts[chosen, samples]
        counts = as_tensor(values, "counts", self.like.dtype, self.like.device).detach()
        weights = self.weights
        if weights is not None:
            places = np.unravel_index(rows, self.shape) if self.shape else ()
            weights = weights[..., samples][tuple(map(torch.tensor, places))]
        return Curves(self.time[samples], *weigh(counts.contiguous(), weights))

    def average(self) -> Floats:
        """The mean of the curves."""
        sums, known = np.sum([curves.sums() for curves in self._scan(slice(None))], axis=0)
        check_known(bool(known.any()), "counts")
        return _mean(self.time, sums, known)

    def survey(self, samples: slice) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the curves that hold a signal, and of those that are all missing.

        The rest are all zero, and say nothing of the rates or of the noise.
        """
        found = []
        for curves in self._scan(samples):
            low, high = curves.counts.amin(1), curves.counts.amax(1)
            known = torch.ones_like(low) if curves.weights is None else curves.weights.amax(1)
            found.append(to_host(torch.stack([low, high, known])).numpy())
        lowest, highest, weight = np.concatenate(found, axis=1)
        if not (highest > 0).any():
            raise InputError(
                "counts has no positive value in the window, so there is no decay to fit."
            )
        return np.flatnonzero((highest > 0) | (lowest < 0)), np.flatnonzero(weight == 0)

    def deal(self, rows: np.ndarray) -> list[np.ndarray]:
        """Batches of these curves, dealt out like cards so that each is a fair sample of all."""
        count = math.ceil(len(rows) / self.batch)
        return [rows[first::count] for first in range(count)]

    def _scan(self, samples: slice) -> Iterator[Curves]:
        count = len(self.counts)
        for first in range(0, count, self.batch):
            yield self.load(np.arange(first, min(first + self.batch, count)), samples)


def as_vector(values: Any, name: str) -> Floats:
    """A vector of finite numbers, on the host."""
    vector = as_tensor(values, name, torch.float64, "cpu").detach().numpy()
    if vector.ndim != 1 or not np.isfinite(vector).all():
        found = "values that are not finite" if vector.ndim == 1 else f"shape {vector.shape}"
        raise InputError(f"{name} has {found}; give a vector of finite numbers.")
    return vector


def _mean(time: Floats, sums: Floats, known: Floats) -> Floats:
    """Gaps that all curves share are filled from either side."""
    return np.interp(time, time[known > 0], sums[known > 0] / known[known > 0])
