"""What either route of the fit hands on."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from semiblind.imaging.estimation.linear import LinearFit, Prior
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.psf import Boundary
from semiblind.optim import Iteration, Result

RESOLUTION = 5e-3  # in variances of the noise: a step of 0.1 standard errors
Callback = Callable[[Iteration], object] | None


class Penalty(NamedTuple):
    """The terms ½ (y − centre)ᵀ matrix (y − centre), and ½ Σ glow · g² on a glow's coefficients.

    They are weighed for `noise`: the white noise that would mislead as much as the residuals do.
    """

    matrix: Tensor
    centre: Tensor
    noise: float
    glow: Tensor | None = None

    def for_noise(self, noise: float) -> "Penalty":
        """The same prior, weighed for another noise."""
        factor = (noise / self.noise) ** 2
        return Penalty(
            factor * self.matrix,
            self.centre,
            noise,
            None if self.glow is None else factor * self.glow,
        )

    def on_step(self, parameters: Parameters, y: Tensor) -> Prior:
        """The same on a step from y. No entry is less certain than a guess within its bounds."""
        lower, upper = parameters.bounds.limits(y)
        vague = 12 * self.noise**2 / (upper - lower).square()
        return Prior(self.matrix + vague.diag(), self.matrix @ (y - self.centre), self.glow)


class Explained(NamedTuple):
    """What a fit makes of a batch of frames.

    Attributes:
        scenes: The scenes as the frames give them, which may be negative or light where dark.
        residual: The observed light less the predicted.
        foreign: What the kernel alone would not make of the scenes, such as an offset or a glow.
    """

    scenes: Tensor
    residual: Tensor
    foreign: Tensor | float


class Outside(NamedTuple):
    """What is known of the light outside the frames, where the data chose the boundary.

    Attributes:
        in_doubt: Whether there may be some.
        is_decisive: Whether the data clearly prefer one boundary.
        is_bright: Whether the frames are bright up to their edge, as a cut-out is.
        other: The y under the other boundary.
    """

    in_doubt: bool = False
    is_decisive: bool = True
    is_bright: bool = False
    other: Tensor | None = None


class Trial(NamedTuple):
    """An option that the fit did not use: columns with their prior's matrix, or a glow."""

    columns: Tensor
    prior: Tensor
    glow: Tensor | None = None
    glow_sizes: Tensor | None = None


@dataclass(frozen=True)
class Fitted:
    """A fit in the solver's units.

    Attributes:
        parameters: What y means.
        boundary: The boundary that was used.
        result: The Newton loop's.
        start_history: The iterations that led to the loop's start.
        linear: The problem near the answer. On the exact route it has no columns.
        with_columns: Gives that with a column for each entry of y.
        penalty: The prior.
        explain: Goes through the frames once more.
        glow: The coefficients of each frame's glow, if one was fitted.
        trials: Gives a `Trial` for each of the named options, if the route can.
        variance: That of a residual of unit weight, if the patches do not tell it.
    """

    parameters: Parameters
    boundary: Boundary
    result: Result
    start_history: tuple[Iteration, ...]
    linear: LinearFit
    with_columns: Callable[[], LinearFit]
    penalty: Penalty
    explain: Callable[[], Iterator[Explained]]
    glow: Tensor | None = None
    trials: Callable[[Collection[str]], dict[str, Trial]] | None = None
    variance: float | None = None

    @property
    def residual(self) -> Tensor:
        """That of each patch."""
        return self.linear.leaves(self.result.y.new_zeros(self.linear.columns.shape[1]), self.glow)

    @property
    def prior(self) -> Prior:
        """The penalty on a step from the answer."""
        return self.penalty.on_step(self.parameters, self.result.y)
