"""Deconvolving a stack piece by piece, so that only a batch is on the device at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from semiblind._arrays import Array, as_tensor
from semiblind._errors import InputError
from semiblind._memory import is_out_of_memory
from semiblind.imaging.deconvolution.solvers.checks import TOO_MUCH_GLOW, Checks, is_overdrawn
from semiblind.imaging.deconvolution.solvers.restore import Restorer
from semiblind.imaging.sensor import Observed, find_spikes


class Stack(NamedTuple):
    """Raw images with one leading axis, and their bias, validity and glow in the same shape.

    `views` has the context of each, and `adjust` takes off what else is not the kernel's doing.
    """

    frames: Array
    bias: Tensor | None
    valid: Tensor | None
    glow: Tensor | None = None
    views: Tensor | None = None
    adjust: Callable[[Observed, "Stack", Restorer], Observed] | None = None

    def part(self, index: Any) -> "Stack":
        """The same index of every array."""
        bias, valid, glow, views = (
            None if m is None else m[index] for m in (self.bias, self.valid, self.glow, self.views)
        )
        return Stack(self.frames[index], bias, valid, glow, views, self.adjust)


class Batch(NamedTuple):
    """Some images of a stack, corrected and in their own units."""

    rows: list[int]
    images: Tensor
    checks: Checks
    converged: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def solve_in_batches(
    restorer: Restorer, stack: Stack, rows: list[int], size: int
) -> Iterator[Batch]:
    """Solve some rows of a stack, `size` at a time. Running out of memory halves the batch."""
    while rows:
        try:
            batch = solve_batch(restorer, stack, rows[:size])
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            if not (size := min(size, len(rows)) // 2):
                raise InputError(
                    f"One image of shape {restorer.blur.grid.shape} does not fit in the memory of "
                    f"{restorer.blur.power.device}; lower memory so that it goes in tiles, or use "
                    f"float32, another device, or smaller images."
                ) from error
        else:
            yield batch
            rows = rows[size:]


def solve_batch(restorer: Restorer, stack: Stack, rows: list[int]) -> Batch:
    """Solve these rows together."""
    observed = _prepare(restorer, stack.part(as_index(rows)))
    restored, checks = restorer.solve_and_check(observed)
    images = observed.restore(restored.images)
    return Batch(rows, images, checks, restored.converged, observed.warnings, observed.notes)


def as_index(rows: list[int]) -> slice | list[int]:
    """Ascending rows as a slice if they are consecutive, which saves a copy."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _prepare(restorer: Restorer, stack: Stack) -> Observed:
    """Move raw frames to the device, and turn them into the solver's data."""
    sensor, like = restorer.sensor, restorer.blur.power
    frames = as_tensor(stack.frames, "images", like.dtype, like.device)
    bias, valid = (None if m is None else m.to(like.device) for m in (stack.bias, stack.valid))
    observed = sensor.observe(frames, bias, valid, shared_unit=False)
    if sensor.despike:
        observed = observed.without(find_spikes(observed.data.detach()))
    if stack.glow is not None:
        whole, observed = observed, observed.less(stack.glow.to(like.device) / observed.scale)
        if is_overdrawn(whole.data, observed.data):
            observed = replace(observed, warnings=(*observed.warnings, TOO_MUCH_GLOW))
    return (
        observed
        if stack.adjust is None
        else stack.adjust(observed, stack._replace(bias=bias), restorer)
    )
