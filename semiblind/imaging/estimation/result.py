"""What `estimate_psf` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from semiblind._arrays import Array
from semiblind._pickles import stable_name
from semiblind.imaging.psf import PSF, Boundary
from semiblind.optim import Iteration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stable_name
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PSFFit:
    """A fitted PSF, the corrected frames, and the evidence on how far to trust them.

    Arrays are of the kind, and in the shape and units, of the frames that went in.

    Attributes:
        psf: The PSF, with its covariance. It is float64 and on the CPU.
        images: The corrected frames: nonnegative, zero where dark, and NaN at excluded pixels.
        frames: The frames as they were fitted: less their bias, with bad pixels filled in.
        dark: The dark mask.
        residuals: The observed light less the predicted on the dark pixels used; NaN elsewhere.
        boundary: The boundary that was used.
        offset: The fitted constant, or zero if none was fitted.
        residual_rms: The root mean square of the residuals.
        stderr: The standard error of each parameter, by name.
        unexplained: The self-check: the signed share of the light in half of the dark region that
            a fit to the other half fails to predict. None if not asked for, or with a tiny mask.
        warnings: What to know before trusting the PSF, in plain sentences.
        converged: Whether the Newton loop met its tolerance.
        message: Why it stopped.
        history: Its iterations, with the objective in the solver's own units.
        start_history: Those of the cheaper fit that gave it its start.
    """

    psf: PSF
    images: Array
    frames: Array
    dark: Array
    residuals: Array
    boundary: Boundary
    offset: float
    residual_rms: float
    stderr: dict[str, Any]
    unexplained: float | None
    warnings: list[str]
    converged: bool
    message: str
    history: tuple[Iteration, ...]
    start_history: tuple[Iteration, ...]

    def plot(self, frame: int = 0) -> "Figure":
        """The report: the PSF, one frame before and after, the residuals and the convergence."""
        from semiblind.plots.report import plot_report

        return plot_report(self, frame=frame)

    def __repr__(self) -> str:
        rows = (f"  {name:<14}{value:>10} ± {error}" for name, value, error in parameter_rows(self))
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return "\n".join([title(self), *remarks(self), *rows, *warnings])

    def _repr_html_(self) -> str:
        from semiblind.plots.html import card

        header = ("Parameter", "Value", "Standard error")
        return card(
            title(self), header, parameter_rows(self), notes=remarks(self), warnings=self.warnings
        )


def title(fit: PSFFit) -> str:
    """What was fitted."""
    *stack, height, width = fit.images.shape
    count = int(np.prod(stack))
    frames = f"{count} frame{'s' * (count != 1)} of {height} × {width}"
    return f"PSF fit to {frames}, with the {fit.boundary} boundary"


def remarks(fit: PSFFit) -> list[str]:
    """How the fit went."""
    scatter = f"The residuals in the dark region have an rms of {fit.residual_rms:.3g}."
    notes = [fit.message, scatter]
    if fit.unexplained is not None:
        notes.append(f"Self-check: {fit.unexplained:+z.1%} of the held-out light is unexplained.")
    if fit.offset:
        notes.append(
            f"The offset is not part of the PSF: add {fit.offset:.5g} to deconvolve's bias."
        )
    return notes


def parameter_rows(fit: PSFFit) -> list[tuple[str, str, str]]:
    """The name, value and error of each parameter."""
    values = {name: value.tolist() for name, value in fit.psf.parameter_values().items()}
    rows = []
    for name, errors in fit.stderr.items():
        numbers = np.asarray(values.get(name, fit.offset))
        for index, (number, error) in enumerate(zip(numbers.flat, np.ravel(errors), strict=True)):
            label = f"{name}[{index}]" if numbers.ndim else name
            rows.append((label, f"{number:.5g}", f"{error:.2g}"))
    return rows
