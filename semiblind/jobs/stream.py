"""Deconvolving one file in batches: read, solve, write."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from semiblind._arrays import Array, choose_device, choose_dtype
from semiblind._errors import InputError, SemiblindWarning
from semiblind._memory import budget, is_out_of_memory
from semiblind.io.base import Index, Source
from semiblind.io.formats import create_image, open_image
from semiblind.io.frames import Frames
from semiblind.jobs import resume
from semiblind.jobs.prefetch import prefetch, upload
from semiblind.jobs.recipe import Recipe

FIGURES = ("regularization", "noise_growth", "light_change", "clipped")
# Three batches are in flight, and the solver needs many times the size of the one it works on.
_BATCHES_PER_BUDGET = 32
_CPU_BATCH_BYTES = 2**24  # a CPU gains nothing from more


@dataclass(frozen=True)
class Job:
    """One input and its output.

    Attributes:
        resume: Whether to keep an output that was made from this input by the same recipe.
        overwrite: Whether, when resuming, to replace any other.
    """

    source: Path
    target: Path
    resume: bool = False
    overwrite: bool = False


@dataclass
class Outcome:
    """What became of a job.

    Attributes:
        error: Why nothing was written.
        skipped: Whether the output was already done.
        unit: What the kernel deconvolves: "frame" or "volume".
        figures: Each of `FIGURES`, as `Deconvolution` gives it for every frame or volume.
    """

    job: Job
    error: str | None = None
    skipped: bool = False
    converged: bool = True
    unit: str = "frame"
    figures: dict[str, list[float]] = field(default_factory=lambda: {name: [] for name in FIGURES})
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def run_job(
    job: Job, recipe: Recipe, progress: Callable[[float], object] = lambda share: None
) -> Outcome:
    """Deconvolve a file, reporting each share of it done. A failure is returned, not raised."""
    outcome = Outcome(job)
    with warnings.catch_warnings(record=True, action="always", category=SemiblindWarning) as caught:
        try:
            # The output takes its name only once the input is closed, as Windows demands in place.
            with (
                ExitStack() as outputs,
                open_image(job.source, axes=recipe.axes, series=recipe.series) as source,
            ):
                code = resume.of_run(recipe.settings(job.source), [job.source, *source.companions])
                outcome.skipped = job.resume and _is_done(job, code)
                if not outcome.skipped:
                    history = resume.history(code, recipe.describe(job.source))
                    _stream(source, recipe, history, outcome, progress, outputs)
        except Exception as error:  # whatever befalls one file, the others go on
            return Outcome(job, error=_explain(error, job.source))
    messages = [str(warning.message) for warning in caught or ()]
    outcome.warnings = list(dict.fromkeys(messages + outcome.warnings))
    return outcome


def _is_done(job: Job, code: str) -> bool:
    if not job.target.exists():
        return False
    try:
        with open_image(job.target) as earlier:
            done = resume.recorded(earlier.header.notes) == code
    except InputError:
        done = False
    if not (done or job.overwrite):
        raise InputError(
            f"{job.target} exists, but was not made from {job.source} with this PSF and these "
            f"settings; add --overwrite to make it again."
        )
    return done


def _stream(
    source: Source,
    recipe: Recipe,
    history: str,
    outcome: Outcome,
    progress: Callable[[float], object],
    outputs: ExitStack,
) -> None:
    psfs, axis = recipe.kernels.for_image(source.header)
    frames = Frames(source.header, len(psfs[0].support))
    solver_for = recipe.deconvolvers(source.header, frames, psfs, outcome.job.source)
    outcome.unit = "volume" if len(frames.shape) == 3 else "frame"
    if (mosaic := source.header.mosaic) and 3 not in frames.stack_shape:
        outcome.warnings.append(
            f"These are the raw pixels of a Bayer mosaic ({mosaic}), so deconvolving them mixes "
            f"the colours; demosaic the image first."
        )
    if resume.is_corrected(source.header.notes):
        outcome.warnings.append(
            "Its history says that semiblind has already removed a PSF from it. Unless this PSF is "
            "of another blur, it is corrected twice; give the original file."
        )
    sample = np.empty(0, source.header.dtype)
    device = choose_device(recipe.device, sample, recipe.options.get("dtype"))
    dtype = choose_dtype(recipe.options.get("dtype"), sample, device)
    header = replace(source.header, dtype=np.dtype(f"f{dtype.itemsize}"))
    size = _batch_size(math.prod(frames.shape) * dtype.itemsize, recipe.memory, device)

    def read_batches() -> Iterator[tuple[int, list[Index], Array]]:
        for number, remaining in enumerate(_by_kernel(frames, axis)):
            while indices := list(islice(remaining, size)):
                batch = np.stack([frames.from_file(source.read(index)) for index in indices])
                # A frame that fills a batch by itself may need tiles, and so stays on the host.
                sent = upload(batch, dtype, device) if device.type == "cuda" and size > 1 else batch
                yield number, indices, sent

    pixels = outputs.enter_context(create_image(outcome.job.target, header, history))
    with closing(prefetch(read_batches())) as batches:
        for number, indices, batch in batches:
            solution = solver_for(number, indices).solve(batch)
            for index, frame in zip(indices, _on_host(solution.images), strict=True):
                pixels.write(index, frames.to_file(frame))
            outcome.converged &= bool(solution.converged)
            for name, values in outcome.figures.items():
                values += getattr(solution, name).tolist()
            outcome.warnings += solution.warnings
            outcome.notes += [note for note in solution.notes if note not in outcome.notes]
            progress(len(indices) / len(frames))
    for index in frames.indices(alpha=True):
        pixels.write(index, source.read(index))


def _by_kernel(frames: Frames, axis: int | None) -> list[Iterator[Index]]:
    """The frames of each kernel: all of them, or those at each place along an axis."""
    if axis is None:
        return [frames.indices()]
    groups: dict[object, list[Index]] = {}
    for index in frames.indices():
        groups.setdefault(index[axis], []).append(index)
    return [iter(group) for group in groups.values()]


def _batch_size(frame_bytes: int, memory: int | None, device: torch.device) -> int:
    allowance = budget(memory, device) // _BATCHES_PER_BUDGET
    if device.type == "cpu":
        allowance = min(allowance, _CPU_BATCH_BYTES)
    return max(1, allowance // frame_bytes)


def _on_host(values: Array) -> np.ndarray:
    return torch.as_tensor(values).numpy(force=True)


def _explain(error: Exception, source: Path) -> str:
    if is_out_of_memory(error):
        return f"{source}: out of memory; lower --memory, or use --dtype float32."
    if not isinstance(error, ValueError | OSError):
        return f"{source}: failed unexpectedly with {error!r}."
    return str(error) if str(source) in str(error) else f"{source}: {error}"
