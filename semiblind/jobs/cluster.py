"""Running jobs on a `dask.distributed` cluster whose workers see the same files."""

import threading
import time
import warnings
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from semiblind._errors import InputError, SemiblindWarning
from semiblind.jobs.recipe import Recipe
from semiblind.jobs.stream import Job, Outcome, run_job

_CONNECT_SECONDS = 10
_GRACE_SECONDS = 2  # for a worker that is just starting
_WORKER_SECONDS = 60
_POLL_SECONDS = 0.2
# A worker has one device and one memory budget, however many threads it has.
_one_job_at_a_time = threading.Lock()


def run_on_cluster(
    jobs: Sequence[Job], recipe: Recipe, address: str
) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come. The job of a worker that dies goes to another."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError("--scheduler needs Dask; install 'semiblind[dask]'.") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}; give the address that it printed, such as "
            f"tcp://HOST:8786."
        ) from error
    with client:
        if not _has_workers(client, address, _GRACE_SECONDS):
            try:
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError as error:
                raise InputError(
                    f"The scheduler at {address} has no workers; start one."
                ) from error
        # As a task's result, the recipe stays on each worker with its operator, and can be remade.
        portable = replace(
            recipe,
            psf_file=recipe.psf_file.absolute(),
            options=_absolute(recipe.options),
            paired=_absolute(recipe.paired),
        )
        shared = client.submit(replace, portable, pure=False)
        futures = {client.submit(_run, _portable(job), shared, pure=False): job for job in jobs}
        finished = as_completed(futures, loop=client.loop)
        while futures:
            # Workers that leave may be replaced much later, as in a batch queue, so we wait on.
            while not finished.has_ready() and _has_workers(client, address, _GRACE_SECONDS):
                time.sleep(_POLL_SECONDS)
            job = futures.pop(future := next(finished))
            try:
                outcome = replace(future.result(), job=job)
            except Exception as error:  # such as a file that kills every worker that tries it
                outcome = Outcome(job, error=f"{job.source}: the cluster failed on it: {error}")
            yield outcome


def _has_workers(client: Any, address: str, seconds: float) -> bool:
    """Whether a worker is there or soon comes. If not, the user is told why nothing happens."""
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError:
        message = f"The scheduler at {address} has no workers; waiting for one to start."
        warnings.warn(message, SemiblindWarning, stacklevel=2)
        return False
    except OSError:  # the scheduler is gone, which each job will report
        return False
    return True


def _run(job: Job, recipe: Recipe) -> Outcome:
    with _one_job_at_a_time:
        return run_job(job, recipe)


def _portable(job: Job) -> Job:
    return replace(job, source=job.source.absolute(), target=job.target.absolute())


def _absolute(value: Any) -> Any:
    """`value` with absolute paths, as workers have working folders of their own."""
    if isinstance(value, dict):
        return {_absolute(name): _absolute(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_absolute(item) for item in value]
    return value.absolute() if isinstance(value, Path) else value
