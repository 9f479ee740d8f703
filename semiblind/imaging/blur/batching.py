"""How much to work on at once: cache-sized batches on a CPU, wide ones on a GPU."""

import math
from typing import NamedTuple

from torch import Tensor

from semiblind._errors import InputError
from semiblind._memory import warm_allocator
from semiblind.imaging.blur.grid import Grid

_CPU_BATCH = 1 << 19  # grid points; each transform of a larger batch takes longer


class Plan(NamedTuple):
    """How many images to transform at once, and whether to keep what could be computed again."""

    batch: int
    keep: bool


def plan_estimation(grid: Grid, frames: Tensor, parameters: int, budget: int) -> Plan:
    """Fit `estimate_psf` into `budget` bytes."""
    frame, spectrum = _sizes(grid, frames)
    # The loop's state for all frames, then the Jacobian of one with its solutions, then the PSF.
    least = 16 * len(frames) * frame + 3 * (parameters + 1) * frame + 8 * spectrum
    kept = (parameters + 1) * (len(frames) * frame + 3 * spectrum)
    each = 8 * frame + 4 * spectrum
    _check(
        least + each, budget, frames, f"Fitting {len(frames)} frames", "use fewer or smaller frames"
    )
    keep = least + kept + each <= budget
    return Plan(_batch(grid, frames, (budget - least - keep * kept) // each), keep)


def plan_sweeps(shape: tuple[int, ...], like: Tensor, budget: int) -> tuple[int, bool]:
    """How many of a stack's frames the fast route takes at once, and whether all can stay."""
    pixels = math.prod(shape[1:])
    frame = pixels * like.element_size()
    shared, each, waiting = 18 * frame, 26 * frame, 5 * shape[0] * frame
    _check(shared + each, budget, like, "Fitting a frame", "crop or bin the frames")
    has_room = shared + waiting + shape[0] * each <= budget
    batch = (budget - shared) // each
    if like.device.type == "cpu":
        warm_allocator()
        batch = min(batch, _CPU_BATCH // pixels)
    return max(batch, 1), has_room


def plan_deconvolution(grid: Grid, like: Tensor, budget: int) -> int:
    """How many images to deconvolve at once in `budget` bytes."""
    frame, spectrum = _sizes(grid, like)
    each = 22 * frame + 3 * spectrum
    _check(4 * spectrum + each, budget, like, "Deconvolving one image", "crop or bin the images")
    return _batch(grid, like, (budget - 4 * spectrum) // each)


def _sizes(grid: Grid, like: Tensor) -> tuple[int, int]:
    return math.prod(grid.shape) * like.element_size(), math.prod(grid.size) * like.element_size()


def _batch(grid: Grid, like: Tensor, room: int) -> int:
    if like.device.type == "cpu":
        warm_allocator()
        room = min(room, _CPU_BATCH // math.prod(grid.size))
    return max(room, 1)


def _check(needed: int, budget: int, like: Tensor, job: str, remedy: str) -> None:
    if needed <= budget:
        return
    advice = f"raise memory, {'use float32, ' * (like.element_size() > 4)}or {remedy}"
    if 0 < budget < 1000:
        advice = "a bare number counts bytes, so give memory a unit, such as 2GB"
    raise InputError(
        f"{job} of this size needs about {_in_words(needed)}, but memory allows "
        f"{_in_words(budget)}; {advice}."
    )


def _in_words(size: int) -> str:
    for unit, name in (1e9, "GB"), (1e6, "MB"), (1e3, "kB"):
        if size >= 0.9995 * unit:  # it would round to 1000 of the next unit down
            return f"{size / unit:.3g} {name}"
    return f"{size} bytes"
