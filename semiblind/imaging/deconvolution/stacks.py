"""Deconvolving a stack piece by piece, so that only a batch is on the device at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind._arrays import Array, as_tensor
from semiblind._errors import InputError
from semiblind._memory import budget
from semiblind.imaging.blur import plan_deconvolution
from semiblind.imaging.deconvolution.restore import Restored, Restorer
from semiblind.imaging.sensor import find_spikes

# CUDA has an exception for running out of memory, but MPS, cuFFT and the CPU only have words.
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "CUFFT_ALLOC_FAILED")


class Batch(NamedTuple):
    """Some images of a stack, corrected and in their own units."""

    rows: slice
    restored: Restored
    warnings: tuple[str, ...]


def solve_in_batches(
    restorer: Restorer, stack: Array, bias: Tensor | None, valid: Tensor | None, memory: int | None
) -> Iterator[Batch]:
    """Solve a stack with one leading axis. Running out of memory halves the batch."""
    grid, like = restorer.blur.grid, restorer.blur.power
    start, size = 0, plan_deconvolution(grid, like, budget(memory, like.device))
    while start < len(stack):
        try:
            batch = _solve(restorer, stack, bias, valid, slice(start, start + size))
        except (MemoryError, RuntimeError) as error:
            known = isinstance(error, torch.OutOfMemoryError | MemoryError)
            if not known and not any(words in str(error) for words in _OUT_OF_MEMORY):
                raise
            if not (size := min(size, len(stack) - start) // 2):
                raise InputError(
                    f"One image of shape {grid.shape} does not fit in the memory of {like.device}; "
                    f"use float32, another device, or smaller images."
                ) from error
        else:
            yield batch
            start += size


def _solve(
    restorer: Restorer, stack: Array, bias: Tensor | None, valid: Tensor | None, rows: slice
) -> Batch:
    sensor, like = restorer.sensor, restorer.blur.power
    frames = as_tensor(stack[rows], "images", like.dtype, like.device)
    bias, valid = (None if m is None else m[rows].to(like.device) for m in (bias, valid))
    observed = sensor.observe(frames, bias, valid, shared_unit=False)
    if sensor.despike:
        observed = observed.without(find_spikes(observed.data.detach()))
    restored = restorer.solve(observed)
    images = observed.restore(restored.images)
    return Batch(rows, restored._replace(images=images), observed.warnings)
