"""How much freedom the optional parts of a fit get: as little as the data allow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from semiblind.imaging.estimation.coarse.glow import glow_sizes
from semiblind.imaging.estimation.linear import LinearFit, Prior
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.estimation.solution import Penalty

_SIZES = {  # the strictest first
    "varying": (0.003, 0.03, 0.3),
    "lobes": (0.001, 0.02, 0.2),
    "arms": (0.01, 0.1, 0.5, 2.0),
}
LEAST_PLACES = 3  # of occulters; with fewer, `varying` would only take up other misfit
_STEADY = (0.1, 0.01)  # how closely the far wings may follow a power law with a cut-off
_BETTER_EVIDENCE = 10  # in χ², before a looser prior is taken
_BETTER_PREDICTION = 1.5  # a ratio of held-out squares, before a prior is passed over
_NEGLIGIBLE = 0.01  # a held-out error, as a share of the light
# Far wings and a glow put the same smooth light on the stops. Beside a glow, the wings' share is
# therefore drawn towards zero, with this as its expected size. It was chosen, with the glow's
# spectrum, on simulated grids of stops with glows of 6 to 20% of the beam.
_SHARE_BESIDE_A_GLOW = 0.08


@dataclass(frozen=True)
class Freedom:
    """The priors of a fit.

    Attributes:
        parameters: What y means.
        smoothness: The user's weight on the prior of the exponents.
        sizes: The expected sizes of `varying`, and of the lobes and the arms of `angular`.
        glow: Those of the glow's coefficients, if one is fitted.
        glows: Whether the data show a glow.
        steady: The size for `Parameters.steadiness`, or None for the plain prior on the exponents.
    """

    parameters: Parameters
    smoothness: float
    sizes: dict[str, float]
    glow: Tensor | None = None
    glows: bool = False
    steady: float | None = None

    @classmethod
    def at_first(cls, parameters: Parameters, smoothness: float, *, has_glow: bool) -> Self:
        """Before the data have spoken."""
        glow = next(glow_sizes((1, 1), 1e-3)) if has_glow else None
        return cls(parameters, smoothness, {name: sizes[0] for name, sizes in _SIZES.items()}, glow)

    def penalty(self, noise: float) -> Penalty:
        """In proportion to the noise, the penalty is a fixed prior."""
        parameters = self.parameters
        own = (
            parameters.roughness("beta")
            if self.steady is None
            else parameters.steadiness(self.steady)
        )
        matrix = self.smoothness**2 * own
        for name, size in self.sizes.items():
            matrix += parameters.roughness(name) / size**2
        is_alpha = torch.tensor([name == "alpha" for name in parameters.names]).double()
        penalty = Penalty(noise**2 * matrix, is_alpha, noise)
        if self.glow is not None and self.glows:
            return beside_a_glow(penalty, self.glow)
        return penalty._replace(glow=None if self.glow is None else (noise / self.glow).square())

    def chosen(self, fit: LinearFit, y: Tensor, noise: float, shape: Sequence[int]) -> "Freedom":
        """The sizes that suit a fit near y."""
        freedom = self if fit.glow is None else self._with_glow(fit, y, noise, shape)
        for name, sizes in _SIZES.items():
            is_measured = name != "varying" or fit.patches.places >= LEAST_PLACES
            if is_measured and self.parameters.roughness(name).any():
                tries = [replace(freedom, sizes=freedom.sizes | {name: size}) for size in sizes]
                if name == "lobes":  # these would also fit the spots that the arms leave
                    tries = _predictive(tries, fit, y, noise, fit.patches.folds())
                freedom = _likeliest(tries, fit, y, noise)
        if not self.parameters.fits("beta") or self.parameters.fits("angular"):
            return freedom
        tries = [replace(freedom, steady=size) for size in (None, *_STEADY)]
        return _likeliest(tries, fit, y, noise, margin=0)

    def _with_glow(
        self, fit: LinearFit, y: Tensor, noise: float, shape: Sequence[int]
    ) -> "Freedom":
        """No glow unless the data ask for one, and then the freest that predicts held-out stops.

        A glow that is held too smooth leaves its detail to the far wings, which fit the stops as
        well and the scene worse.
        """
        options = enumerate(glow_sizes(shape, fit.typical_light))
        none, *tries = (replace(self, glow=sizes, glows=index > 0) for index, sizes in options)
        if _likeliest([none, *tries], fit, y, noise) is none:
            return none
        folds = fit.patches.folds(within_frames=True)
        return _predictive(tries, fit, y, noise, folds, _NEGLIGIBLE)[-1]

    def _prior(self, y: Tensor, noise: float) -> Prior:
        return self.penalty(noise).on_step(self.parameters, y)


def beside_a_glow(penalty: Penalty, sizes: Tensor) -> Penalty:
    """The penalty with a glow of these sizes. Its centre is one for alpha and zero for the rest."""
    pull = penalty.centre.diag() * (penalty.noise / _SHARE_BESIDE_A_GLOW) ** 2
    return penalty._replace(matrix=penalty.matrix + pull, glow=(penalty.noise / sizes).square())


def _likeliest(
    tries: Sequence[Freedom],
    fit: LinearFit,
    y: Tensor,
    noise: float,
    margin: float = _BETTER_EVIDENCE,
) -> Freedom:
    """The first prior under which the data are about as likely as under any."""
    costs = [fit.surprise(freedom._prior(y, noise), noise) for freedom in tries]
    limit = min(costs) + margin
    return next(t for t, cost in zip(tries, costs, strict=True) if not cost > limit)


def _predictive(
    tries: Sequence[Freedom],
    fit: LinearFit,
    y: Tensor,
    noise: float,
    folds: Tensor,
    negligible: float = 0.0,
) -> list[Freedom]:
    """The priors that predict held-out light about as well as any, or to a `negligible` share."""
    errors = [fit.regional_squares(fit.held_out(t._prior(y, noise), folds)) for t in tries]
    floor = negligible**2 * fit.regional_squares(fit.pooled.light)
    limit = max(_BETTER_PREDICTION * min(errors), floor)
    return [t for t, error in zip(tries, errors, strict=True) if not error > limit]
