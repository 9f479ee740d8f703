"""What `estimate` and `demo` show while they fit a PSF, and what they write of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from semiblind import __version__
from semiblind.cli.console import print_warning
from semiblind.cli.results import write_json

if TYPE_CHECKING:
    from semiblind import PSFFit
    from semiblind.optim import Iteration

FIT_FILES = ("psf.json", "kernel.tif", "kernel.fits", "dark_used.tif", "result.json", "report.png")


@contextmanager
def progress(*, quiet: bool) -> Iterator[Callable[["Iteration"], None]]:
    """Yield a callback that counts the iterations on a terminal."""
    from tqdm import tqdm

    with tqdm(desc="Fitting the PSF", unit=" steps", leave=False, disable=quiet or None) as bar:

        def advance(iteration: "Iteration") -> None:
            bar.set_postfix(objective=iteration.objective, refresh=False)
            bar.update()

        yield advance


def write_fit(folder: Path, fit: "PSFFit", extra: dict[str, Any], **report: Any) -> None:
    """Write `FIT_FILES`. `extra` goes into result.json, and `report` to `plot_report`."""
    from semiblind.io import write_image
    from semiblind.io.kernel import CROPPED
    from semiblind.plots.report import plot_report

    psf_json, kernel_tif, kernel_fits, dark, result, picture = (folder / n for n in FIT_FILES)
    psf, shape = fit.psf, fit.images.shape[-2:]
    psf.save(psf_json)
    write_image(kernel_tif, psf.kernel(), pixel_size=psf.pixel_size, history="estimate: the PSF")
    write_image(kernel_fits, psf.kernel(shape), pixel_size=psf.pixel_size, history=CROPPED)
    write_image(dark, fit.dark, history="estimate: the dark mask")
    fields = ("converged", "message", "warnings", "boundary", "offset", "residual_rms")
    summary = {name: getattr(fit, name) for name in (*fields, "unexplained", "stderr")}
    write_json(
        result,
        {
            "semiblind_version": __version__,
            **extra,
            "parameters": psf.parameter_values(),
            **summary,
            "enclosed_energy": asdict(psf.enclosed_energy()),
            "history": [asdict(entry) for entry in fit.history],
        },
    )
    plot_report(fit, **report).savefig(picture)


def print_fit(fit: "PSFFit", *, quiet: bool) -> None:
    """Print the summary, then the warnings."""
    if not quiet:
        print(replace(fit, warnings=[]), flush=True)
    for warning in fit.warnings if fit.converged else [fit.message, *fit.warnings]:
        print_warning(warning)
