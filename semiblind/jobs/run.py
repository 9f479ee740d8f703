"""Deconvolving many files, here or on a cluster, without losing any."""

from collections.abc import Callable, Generator, Mapping, Sequence
from pathlib import Path

from semiblind._errors import InputError
from semiblind._files import check_outputs, new_folder
from semiblind._staging import remove_abandoned
from semiblind.io.names import file_of, written_format
from semiblind.io.paths import find_images
from semiblind.jobs.cluster import run_on_cluster
from semiblind.jobs.prefetch import read_ahead
from semiblind.jobs.recipe import Recipe
from semiblind.jobs.stream import Job, Outcome, run_job


def deconvolve_files(
    plan: Mapping[Path, Path],
    recipe: Recipe,
    *,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> Generator[Outcome, None, None]:
    """Yield the outcome of each file. A bad one does not stop the rest.

    Args:
        plan: The output of each input, all in one folder.
        recipe: The PSF and the settings.
        overwrite: Whether outputs may replace files.
        resume: Whether to keep the outputs that this recipe has already made from these inputs.
        scheduler: The address of a Dask scheduler.
        progress: Called with each share of a file that is done in this process.

    Raises:
        InputError: Before any work, for a fault that all files share.
    """
    recipe.check(here=scheduler is None)
    _check_plan(plan, recipe, overwrite=overwrite, resume=resume)
    jobs = [Job(source, target, resume, overwrite) for source, target in plan.items()]
    with new_folder(folder := jobs[0].target.parent):
        remove_abandoned(folder)
        try:
            if scheduler:
                yield from run_on_cluster(jobs, recipe, scheduler)
            else:
                yield from _run_here(jobs, recipe, progress)
        finally:
            remove_abandoned(folder)  # a worker may have been killed meanwhile


def _check_plan(
    plan: Mapping[Path, Path], recipe: Recipe, *, overwrite: bool, resume: bool
) -> None:
    calibration = {file_of(path).resolve() for path in find_images(_named_files(recipe))}
    for target in (target for target in plan.values() if target.resolve() in calibration):
        raise InputError(
            f"{target} is this run's PSF or one of its calibration files; choose another output."
        )
    inputs = {file_of(source).resolve() for source in plan}
    chosen = {file_of(source).resolve() for source in plan if file_of(source) != source}
    for target in (target for target in plan.values() if target.resolve() in inputs):
        has_others = target.resolve() in chosen or written_format(target) == "hdf5"
        if recipe.series is not None or has_others:
            raise InputError(
                f"{target} is an input, and replacing it would lose the images that were not "
                f"chosen; choose another output."
            )
        if resume or not overwrite:
            advice = "" if resume else ", or use --overwrite to replace it"
            raise InputError(f"{target} is an input; choose another output{advice}.")
    check_outputs(plan.values(), overwrite=overwrite or resume, flags="--resume or --overwrite")


def _named_files(recipe: Recipe) -> list[Path]:
    """The PSF's file, and each that a setting names."""
    values = [*vars(recipe).values(), *recipe.options.values()]
    values += {value for own in recipe.paired.values() for value in own.values()}
    items = (item for x in values for item in (x if isinstance(x, list | tuple) else [x]))
    return [item for item in items if isinstance(item, Path)]


def _run_here(
    jobs: Sequence[Job], recipe: Recipe, progress: Callable[[float], object]
) -> Generator[Outcome, None, None]:
    for job, following in zip(jobs, [*jobs[1:], None], strict=True):
        if following and not following.target.exists():
            read_ahead(file_of(following.source))
        yield run_job(job, recipe, progress)
