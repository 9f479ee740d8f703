"""The fast route: a few rounds, each one pass over the frames and one small nonlinear fit.

A round deblurs the frames with the present PSF and convolves them with its rings. That makes the
dark pixels a cheap function of y, which the Newton loop minimises. The function is exact at the
present y and nearly right around it, so the rounds converge about as Newton's method would with
exact inner solves. The last fit has the coarse scenes as its z, and gives the answer.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from semiblind.imaging.blur import SplitGrid
from semiblind.imaging.estimation.coarse import glow
from semiblind.imaging.estimation.coarse.basis import Basis
from semiblind.imaging.estimation.coarse.priors import Freedom
from semiblind.imaging.estimation.coarse.scenes import CoarseScenes
from semiblind.imaging.estimation.coarse.sweep import Sweep
from semiblind.imaging.estimation.coarse.trials import make_trials
from semiblind.imaging.estimation.frames import OccultedFrames
from semiblind.imaging.estimation.linear import LinearFit
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.estimation.solution import RESOLUTION, Callback, Fitted
from semiblind.imaging.psf import Boundary
from semiblind.optim import Damping, Iteration, MixedStep, Options, Result, Status, minimize

_MOST_ROUNDS = 14
_CHOOSING_ROUNDS = 5  # after these the priors stay as they are, so that the rounds can settle
_STEPS, _WORK = 25, 3000  # the most Newton steps in one round, and the most steps × unknowns
_ERROR_OF_A_ROUND = 2e-3  # as a share of the change that it predicts
_MOST_MISSED = 0.25  # of that change, in χ²; rounds that miss by more would hardly converge
_SETTLED = 30.0  # in χ²: a round that changes less leaves about 0.1 standard errors to change
_NOISE_FREE = 1e-3  # of the light in the dark region
_EXACT_REFINEMENTS = 3


@dataclass
class Rounds:
    """A fit under one boundary, which `advance` takes one round further.

    Attributes:
        y: The parameters so far.
        gain: How much the last round changed the predictions, in χ².
        noise: The width of a residual of unit weight.
        effective_noise: The white noise that would mislead as much, which weighs the priors.
    """

    frames: OccultedFrames
    parameters: Parameters
    boundary: Boundary
    smoothness: float
    has_glow: bool
    callback: Callback
    count: int = 0
    gain: float = math.inf
    noise: float = math.inf
    effective_noise: float = math.inf
    history: tuple[Iteration, ...] = ()
    y: Tensor = field(init=False)
    _basis: Basis = field(init=False)  # of the last pass
    _origin: Basis | None = None  # of the last pass that made columns
    _least_noise: float = 0.0
    _fit: LinearFit = field(init=False)
    _residual: Tensor = field(init=False)  # at y, as the last pass predicts it

    def __post_init__(self) -> None:
        frames, self.y = self.frames, self.parameters.start
        self._grid = self._new_grid(exact=False)
        self._direct = torch.empty_like(frames.observed.data)
        self._freedom = Freedom.at_first(self.parameters, self.smoothness, has_glow=self.has_glow)
        self._glow = self.y.new_zeros(len(frames.dark), glow.COUNT) if self.has_glow else None

    @property
    def has_converged(self) -> bool:
        return self.gain < _SETTLED and self.count > 1

    @property
    def is_settled(self) -> bool:
        """Whether there is no use in another round."""
        return self.has_converged or self.count >= _MOST_ROUNDS

    @property
    def is_noise_free(self) -> bool:
        """Whether the noise is so low that the error of the split convolution would show."""
        return self.count > 0 and self.noise < _NOISE_FREE * self._fit.typical_light

    def advance(self) -> None:
        """One round."""
        self._pass_over_frames()
        self._rein_in()
        self._learn_noise(self._in_y(self.y))
        self._penalty = self._freedom.penalty(self.effective_noise)
        result = self._minimize(
            CoarseScenes.for_start(self._basis, self._fit, self._penalty),
            max(min(_STEPS, _WORK // max(len(self.y), 1)), 1),
        )
        before = self._fit.leaves(self._basis.coefficients(self.y), self._glow)
        self.history += result.history[bool(self.history) :]
        self.count += 1
        self._move_to(result.y)
        self.gain = self._chi_square(self._residual - before)

    def lead_over(self, other: "Rounds") -> float:
        """How much likelier this fit makes the data than another does, in χ².

        The residuals alone would favour the fit with the freer priors. The weights of a loss
        depend on the prediction, so both are judged by those of the closer.
        """
        closer = min(self, other, key=lambda rounds: rounds.effective_noise)
        weight, noise = closer._fit.pooled.weight, closer.effective_noise
        return other._surprise(weight, noise) - self._surprise(weight, noise)

    def release(self, parameters: Parameters) -> None:
        """Go on with more of the PSF's parameters free."""
        self.y, self.parameters = parameters.taken_from(self.parameters, self.y), parameters
        self._freedom = replace(self._freedom, parameters=parameters)
        self.count, self.gain, self._origin = 1, math.inf, None

    def finish(self, max_iterations: int) -> Fitted:
        """Solve the whole separable problem from the last round's pass."""
        result = self._minimize(
            CoarseScenes.of(self._basis, self._fit, self._penalty), max_iterations
        )
        if not self.has_converged and result.converged:
            message = (
                f"Not converged: the PSF was still changing after {self.count} passes over the "
                f"frames. Check the mask and the bias, or fit fewer parameters."
            )
            result = replace(result, status=Status.ITERATION_LIMIT, message=message)
        self._move_to(result.y)
        linear, sweep = self._in_y(self.y), self.sweep()
        return Fitted(
            self.parameters,
            self.boundary,
            result,
            self.history,
            linear,
            lambda: linear,
            self._penalty,
            partial(sweep.explain, self._direct),
            self._glow,
            partial(make_trials, sweep, self._direct, linear),
        )

    def sweep(self) -> Sweep:
        """The operator at the present y."""
        basis = Basis(self.parameters, self.y, self.frames.shape, self.boundary, self.frames.like)
        return Sweep(self.frames, basis, self._grid, self._glow)

    def _pass_over_frames(self) -> None:
        refinements, columns = min(self.count, 1), None
        if self.is_noise_free:
            refinements = _EXACT_REFINEMENTS
            if self._grid.is_split:
                self._grid = self._new_grid(exact=True)
        if self._origin and not self._origin.changes_much(self.y):
            columns = self._fit  # only the residuals need to be exact
        sweep = self.sweep()
        self._basis, self._fit = sweep.basis, sweep.linearise(self._direct, refinements, columns)
        self._origin = self._origin if columns else sweep.basis

    def _new_grid(self, *, exact: bool) -> SplitGrid:
        frames, support = self.frames, self.parameters.psf.support
        return SplitGrid(frames.shape, support, self.boundary, frames.like, exact=exact)

    def _in_y(self, y: Tensor) -> LinearFit:
        """The last pass, as a linear problem in a step from y."""
        fit, basis = self._fit, self._basis
        residual = fit.pooled.residual - fit.columns @ basis.coefficients(y)
        return fit.moved(residual, fit.columns @ basis.slopes(y).T)

    def _surprise(self, weight: Tensor, noise: float) -> float:
        fit, prior = (
            self._in_y(self.y),
            self._freedom.penalty(noise).on_step(self.parameters, self.y),
        )
        return replace(fit, pooled=fit.pooled._replace(weight=weight)).surprise(prior, noise)

    def _rein_in(self) -> None:
        """Strengthen the priors if the last step did not do to the residuals what it predicted.

        Hundreds of directions have combinations that are weaker than the error of their columns.
        With little noise to hold those, the rounds would drift along them for ever.
        """
        if not (self.parameters.fits("angular") and _SETTLED < self.gain < math.inf):
            return
        found = self._fit.leaves(self._basis.coefficients(self.y), self._glow)
        if self._chi_square(found - self._residual) > _MOST_MISSED * self.gain:
            self._least_noise = 2 * self.effective_noise

    def _chi_square(self, changes: Tensor) -> float:
        return float(self._fit.pooled.weight @ changes.square()) / self.effective_noise**2

    def _learn_noise(self, fit: LinearFit) -> None:
        """The noise sets the priors, and what the fit can reach under them shows the noise."""
        before = fit.leaves(torch.zeros_like(self.y), self._glow)
        noise = min(self.effective_noise, self.frames.noise(fit.variance(before) ** 0.5))
        if 0 < self.count < _CHOOSING_ROUNDS:
            self._freedom = self._freedom.chosen(fit, self.y, noise, self.frames.shape)
        after = fit.solve(self._freedom.penalty(noise).on_step(self.parameters, self.y)).residual
        self.noise = self.frames.noise(fit.variance(after) ** 0.5)
        if self.is_noise_free:  # the prior of a cut-off is there to keep noise out of the far wings
            self._freedom = replace(self._freedom, steady=None)
        # The columns are approximate, so a long step has an error of its own beside the noise.
        change = float((fit.pooled.weight * (after - before).square()).sum().sqrt())
        misleading = self.frames.noise(self.noise, fit.inflation(after))
        effective = max(misleading, _ERROR_OF_A_ROUND * change, self._least_noise)
        # Small changes would only keep the rounds from settling.
        if not 0.8 < effective / self.effective_noise < 1.25:
            self.effective_noise = effective

    def _minimize(self, model: CoarseScenes, iterations: int) -> Result:
        is_near = self.count > 0
        options = Options(
            max_iterations=iterations,
            tolerance=1e-12,
            absolute_tolerance=RESOLUTION * self.effective_noise**2,
            damping=Damping(initial=1e-6, grow=100) if is_near else Damping(shrink=100),
            backtrack=0.4,
        )
        step = MixedStep(tolerance=0.05, correct=is_near)
        return minimize(
            model.problem, self.y, model.start, step=step, options=options, callback=self.callback
        )

    def _best_glow(self, y: Tensor) -> Tensor | None:
        _, shares = self._fit.without_glow(self._penalty.glow)
        return (
            None
            if shares is None
            else shares[..., -1] - shares[..., :-1] @ self._basis.coefficients(y)
        )

    def _move_to(self, y: Tensor) -> None:
        self.y, self._glow = y, self._best_glow(y)
        self._residual = self._fit.leaves(self._basis.coefficients(y), self._glow)
