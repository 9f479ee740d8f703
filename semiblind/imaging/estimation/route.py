"""Choosing the boundary and the route, and running the fit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from semiblind._errors import InputError
from semiblind.imaging.blur import Blur, Grid, plan_estimation
from semiblind.imaging.estimation.coarse.rounds import Rounds
from semiblind.imaging.estimation.exact.blur_model import BlurModel
from semiblind.imaging.estimation.exact.joint_fit import JointFit
from semiblind.imaging.estimation.exact.start import Start
from semiblind.imaging.estimation.frames import OccultedFrames, on_device
from semiblind.imaging.estimation.parameters import Parameters
from semiblind.imaging.estimation.prepare import with_wider_margin
from semiblind.imaging.estimation.solution import Callback, Fitted, Outside
from semiblind.imaging.psf import Boundary, PowerLawPSF, natural_support

_DARK_BORDER = 0.25  # of the frame's mean brightness
_CONFIRMS, _OVERRULES = 6.0, 25.0  # differences in χ², for and against what the border suggests
_TRIAL_ROUNDS = 3
_STEEP, _WEAK_CORE = 3.5, 0.7  # the first exponent, and alpha. Stray light falls about as 1/r²
_LEAST_ALPHA = 0.3  # with a weaker core, dividing by the transfer function is a poor inverse


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `estimate_psf` documents. `added` names the PSF's optional parameters."""

    psf: nn.Module | None
    boundary: Boundary | None
    freeze: Collection[str]
    bounds: Mapping[str, tuple[Any, Any]]
    offset: bool
    added: Collection[str]
    background: bool
    smoothness: float
    strict: bool
    max_iterations: int
    callback: Callback
    budget: int


def fit_wings(frames: OccultedFrames, settings: Settings) -> tuple[OccultedFrames, Fitted, Outside]:
    """Fit the PSF, with masks that keep farther from the edges for as long as it sees the core."""
    while True:
        fitted, outside = Fitter(frames, _unknowns(frames, settings), settings).fit()
        if not (_sees_the_core(fitted) and (narrower := with_wider_margin(frames))):
            return frames, fitted, outside
        frames = narrower


def _unknowns(frames: OccultedFrames, settings: Settings) -> Parameters:
    """The support is wide enough for every source, in a context too, to reach every pixel."""
    field = tuple(map(max, frames.shape, frames.views[0].extent)) if frames.views else frames.shape
    return Parameters(
        settings.psf,
        natural_support(field, settings.boundary or "zero"),
        freeze=settings.freeze,
        bounds=settings.bounds,
        offset=settings.offset,
        margin=frames.margin,
        added=settings.added,
    )


def _sees_the_core(fitted: Fitted) -> bool:
    """Whether the mask is so near to a soft edge that the wings hold the tail of the optical core.

    Such a tail is steep. Carried on into the flat centre, it takes much of the core's light, and
    removing that raises the noise for a sharpness that was never measured.
    """
    psf = fitted.parameters.psf
    if not fitted.parameters.is_flattened or not isinstance(psf, PowerLawPSF):
        return False
    values = fitted.parameters.wings(fitted.result.y).values
    return bool(values["beta"][0] > _STEEP and values["alpha"] < _WEAK_CORE)


@dataclass(frozen=True)
class Fitter:
    """One fit of some unknowns to some frames."""

    frames: OccultedFrames
    parameters: Parameters
    settings: Settings

    def __post_init__(self) -> None:
        names, pixels = self.parameters.names, int(self.frames.patches.count.sum())
        if not names and not self.settings.background:
            raise InputError("Every parameter is frozen, so there is nothing to fit.")
        count = sum(not name.startswith("angular") for name in names)  # a prior fixes those
        if pixels <= count + 1:
            raise InputError(
                f"The dark mask has too few usable pixels ({pixels}) for {count} parameters; "
                f"enlarge it, add frames, or freeze parameters. A frame taken in the dark is no "
                f"mask: give that as the bias (--bias)."
            )
        detector = self.parameters.psf.detector
        if detector and tuple(detector.shape) != self.frames.shape:
            raise InputError(
                f"The PSF varies over a field of shape {detector.shape}, but the frames have shape "
                f"{self.frames.shape}; give frames of the whole field."
            )
        if (option := self._coarse_option) and (self.settings.strict or not self._is_smooth):
            raise InputError(
                f"{option} needs the built-in power law, without core_width, and not strict."
            )

    def fit(self) -> tuple[Fitted, Outside]:
        """If nothing sets the boundary, the data choose between zero and reflect."""
        rounds, outside, boundary = None, Outside(), self._boundary
        if boundary is None:
            rounds, outside = self._choose_boundary()
            boundary = rounds.boundary
        if not self._is_smooth:
            return self._exactly(boundary, None), outside
        rounds = rounds or self._rounds(boundary, self._round_wings)
        if self.parameters.fits("angular"):
            while rounds.count < _TRIAL_ROUNDS and not rounds.is_settled:
                rounds.advance()
            rounds.release(self.parameters)
            if self._boundary is None and boundary == "reflect":
                rounds, outside = self._try_zero_again(rounds, outside)
                boundary = rounds.boundary
        while not (rounds.is_settled or self._needs_every_pixel(rounds)):
            rounds.advance()
        if self._needs_every_pixel(rounds) or self.settings.strict:
            scenes = self.frames.observed.data
            near = Start(rounds.y, scenes, rounds.noise, rounds.effective_noise, rounds.history)
            return self._exactly(boundary, near), outside
        return rounds.finish(self.settings.max_iterations), outside

    @property
    def _boundary(self) -> Boundary | None:
        """Zero within a context. A known PSF keeps the boundary of its own fit."""
        own = None if self.parameters.free.any() else self.parameters.psf.boundary
        return "zero" if self.frames.views else self.settings.boundary or own

    @property
    def _round_wings(self) -> Parameters:
        """The first rounds leave out `angular`, whose hundreds of columns are dear."""
        return self.parameters.holding("angular")

    @property
    def _is_smooth(self) -> bool:
        """Whether the model is a one-pixel core with smooth wings, as the fast route needs."""
        psf = self.parameters.psf
        if not isinstance(psf, PowerLawPSF) or psf.core_width is not None:
            return False
        return psf.known_kernel is None or self._known_blur("zero").sharp

    @property
    def _coarse_option(self) -> str | None:
        """An option in use that only the fast route has."""
        values = (
            self.parameters.psf.parameter_values()
            if isinstance(self.parameters.psf, PowerLawPSF)
            else {}
        )
        used = {"background": self.settings.background, "context": bool(self.frames.views)}
        used |= {name: name in values for name in ("angular", "varying")}
        return next((name for name, is_used in used.items() if is_used), None)

    def _needs_every_pixel(self, rounds: Rounds) -> bool:
        if not rounds.count or self._coarse_option:
            return False
        alpha = float(self.parameters.wings(rounds.y).values["alpha"])
        # Rounds that stall on noise-free frames, or take a known kernel off them, are not exact.
        is_inexact = not rounds.has_converged or self.parameters.psf.known_kernel is not None
        return alpha < _LEAST_ALPHA or (rounds.is_settled and rounds.is_noise_free and is_inexact)

    def _choose_boundary(self) -> tuple[Rounds, Outside]:
        """The fit so far under the better boundary. If the data cannot tell, the border does."""
        parameters = self._round_wings
        if not self._is_smooth:  # the plain power law stands in for the model
            support, offset = parameters.psf.support, parameters.has_offset
            parameters = Parameters(
                None, support, freeze=(), bounds={}, offset=offset, margin=self.frames.margin
            )
        zero, reflect = (self._rounds(boundary, parameters) for boundary in ("zero", "reflect"))
        # A dark border suggests that nothing shines outside, and a bright one more of the same.
        sides, is_decisive = self._sides(), False
        chosen, other = (reflect, zero) if sides.mean() > _DARK_BORDER else (zero, reflect)
        # The first round keeps optional parts near zero, and they take two more to catch up.
        is_slow = self.settings.background or parameters.fits("varying")
        # A glow can stand in for light from outside, so beside one the border's hint counts less.
        overrules = _CONFIRMS if self.settings.background else _OVERRULES
        while not is_decisive and chosen.count < _TRIAL_ROUNDS and not chosen.is_settled:
            chosen.advance()
            other.advance()
            lead = chosen.lead_over(other)
            is_early = is_slow and chosen.count < _TRIAL_ROUNDS and not chosen.is_settled
            is_decisive = not is_early and not -overrules < lead < _CONFIRMS
        if is_decisive and lead < 0:
            chosen, other = other, chosen
        is_bright = bool(sides.max() > _DARK_BORDER)
        other_y = self.parameters.taken_from(parameters, other.y) if self._is_smooth else None
        return chosen, Outside(
            chosen is reflect or not is_decisive, is_decisive, is_bright, other_y
        )

    def _try_zero_again(self, reflect: Rounds, outside: Outside) -> tuple[Rounds, Outside]:
        """Round wings may take arms for light from outside, so compare again with directions."""
        zero = self._rounds("zero", self._round_wings)
        zero.advance()
        zero.advance()
        zero.release(self.parameters)
        for rounds in (zero, reflect) * 2:
            rounds.advance()
        if (lead := zero.lead_over(reflect)) < _OVERRULES:
            return reflect, Outside(True, lead < -_OVERRULES, outside.is_bright, zero.y)
        return zero, Outside(False, True, outside.is_bright, reflect.y)

    def _sides(self) -> Tensor:
        """The mean light along each side of the frames, as a share of the mean of all."""
        data, dark = self.frames.observed.data, self.frames.dark
        # The light in the dark region is the most that an unknown offset can be.
        floor = data[dark].mean() if self.parameters.has_offset else 0
        sides = torch.stack([data.select(dim, end).mean() for dim in (1, 2) for end in (0, -1)])
        return ((sides - floor) / (data.mean() - floor)).cpu()

    def _rounds(self, boundary: Boundary, parameters: Parameters) -> Rounds:
        frames = self.frames
        if getattr(parameters.psf, "known_kernel", None) is not None:
            # Convolutions commute, so the known part can be taken off the frames beforehand.
            blur, data = self._known_blur(boundary), frames.observed.data
            parts = [
                blur.invert(batch.observed.data, 2).to(data.device) for batch in frames.batches()
            ]
            frames = replace(frames, observed=replace(frames.observed, data=torch.cat(parts)))
        given = self.settings
        return Rounds(
            frames, parameters, boundary, given.smoothness, given.background, given.callback
        )

    def _known_blur(self, boundary: Boundary) -> Blur:
        like, kernel = self.frames.like, self.parameters.psf.get_buffer("known_kernel")
        grid = Grid(self.frames.shape, kernel.shape, boundary)
        return Blur(grid, grid.transfer(kernel.to(like.dtype).to(like.device)))

    def _exactly(self, boundary: Boundary, near: Start | None) -> Fitted:
        frames, parameters, device = self.frames, self.parameters, self.frames.like.device
        grid = Grid(frames.shape, parameters.psf.support, boundary, whole_period=True)
        plan = plan_estimation(
            grid,
            frames.like.new_empty(len(frames.dark), 0),
            len(parameters.names),
            self.settings.budget,
        )
        masks: dict[str, Any] = {"dark": frames.dark.to(device), "used": frames.used.to(device)}
        frames = replace(frames, observed=on_device(frames.observed, device), **masks)
        model = BlurModel(parameters, grid, frames.observed.data, plan.batch, plan.keep)
        joint = JointFit(
            frames,
            model,
            self.settings.smoothness,
            self.settings.strict,
            self.settings.max_iterations,
        )
        return joint.solve(near, self.settings.callback)
