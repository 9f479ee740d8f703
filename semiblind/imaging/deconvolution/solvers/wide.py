"""The route for a kernel that does not invert safely: a penalty that adapts to the scene.

A Wiener filter gives a first estimate. The penalty is then strong where that is flat and weak where
it has contrast, as an even one would have to choose between blurred stars and a noisy sky.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.imaging.deconvolution.solvers.penalty import GradientPenalty, contrast, local_mean
from semiblind.imaging.deconvolution.solvers.strength import Pools, gradient_power
from semiblind.imaging.sensor import Observed, Sensor, find_spikes, noise_level
from semiblind.optim import Loss, Problem
from semiblind.optim.host import rms, to_host
from semiblind.optim.steps.projected import ProjectedStep

# These were chosen on the tuning scenes of scripts/benchmarks/wide_cases.py, and on the star fields
# and the saturated spot of the tests.
_CAUTION = 1.5  # the factor by which the noise is taken to be stronger than it seems
_QUIET = 20.0  # a region whose misfit is this far below the noise has less noise
_STARRY = 3  # the higher, the fewer pixels must hold the light before brightness counts
_FAINT, _FAINT_POWER = 0.03, 0.6  # of a typical star's brightness
_MOST_SHARPENING = 200.0  # a scene's contrast over that of its smoothed data
_FLAT = 0.01  # of the mean contrast
_STRONGEST = 10.0  # a local strength beyond this only slows the solver
_SETTLED = 3e-3  # of an image's contrast: a smaller move in ten iterations ends its solve

_SAMPLE, _GOLDEN = 2048, (5**0.5 - 1) / 2
_LEAST_COUNTS = 0.3  # a smaller variance would give the empty pixels weights that stall the solver


class Setup(NamedTuple):
    """A penalised problem, and what was chosen for it.

    Attributes:
        problem: The problem, as yet without bounds.
        start: The Wiener estimate.
        light: The data without outliers.
        strength: The overall strength for each image.
        noise_growth: As `Pools` predicts it, as an rms over each image.
        harm: As it does for the typical pixel.
    """

    problem: Problem
    start: Tensor
    light: Tensor
    strength: Tensor
    noise_growth: Tensor
    harm: Tensor


@dataclass(frozen=True)
class Smoother:
    """Sets up the penalised problems of one kernel.

    Attributes:
        blur: The kernel on the frame's own grid, for the spectrum and the first estimate.
        model: The operator to solve with, which may have a margin.
        sensor: What is known of the noise.
    """

    blur: Blur
    model: Blur
    sensor: Sensor

    @cached_property
    def _pools(self) -> Pools:
        return Pools(self.blur)

    def set_up(self, observed: Observed, regularization: float | None) -> Setup:
        """The problem at this strength, or at one chosen from each image."""
        data = light = observed.data
        if self.sensor.loss == "huber":
            light = observed.without(find_spikes(data.detach())).data
        spectrum = self._pools.fit(light, self._known_variance(observed))
        chosen, for_noise = self._pools.strengths(spectrum)
        strength = chosen if regularization is None else torch.full_like(chosen, regularization)
        shares = torch.stack([strength, (for_noise / chosen).clamp(max=1), spectrum.level]).to(
            data.dtype
        )
        weight, noise_share, level = shares.to(data.device).view(3, -1, *[1] * (data.ndim - 1))

        pilot = self._wiener(light, weight)
        misfit = light - self.blur.apply(pilot)
        noise = self._local_noise(observed, misfit.square() / level)
        local = weight * _adaptation(light, pilot, noise, noise_share)
        slack = 1 / local + 1 / weight.clamp(min=_STRONGEST)
        felt = 1 / to_host(_sample(slack))
        if self.sensor.loss == "poisson":  # its weights are one over the mean
            slack = slack * _mean(self._counts(light, observed))

        # The penalty can bridge bad pixels; without one they keep their filled-in values.
        problem = Problem(
            lambda _: self.model,
            data,
            loss=self._loss(observed, light, misfit),
            weights=None if observed.filled is None else (~observed.filled).to(data.dtype),
            z_penalty=GradientPenalty(self.model.extend(slack)),
        )
        # Most of the noise gets through where the penalty is weak, so a median would hide it.
        growth = (
            torch.stack([self._pools.noise_growth(row) for row in felt]).square().mean(1).sqrt()
        )
        harm = self._pools.harm(spectrum, felt.median(1).values)
        return Setup(problem, self.model.extend(pilot.detach()), light, strength, growth, harm)

    def assess(self, observed: Observed) -> tuple[Tensor, Tensor]:
        """The noise growth and the harm of solving with no penalty at all."""
        spectrum = self._pools.fit(observed.data, self._known_variance(observed))
        none = spectrum.noise.new_zeros(len(observed.data))
        return self._pools.noise_growth(none), self._pools.harm(spectrum, none)

    def step(self, data: Tensor) -> ProjectedStep:
        """The step solver for one batch."""

        def ceiling(weight: Tensor) -> Tensor:
            bound = self._spread * self.model.adjoint(weight.expand_as(data))
            return bound.maximum(1e-3 * _mean(bound))  # it is round-off far into a margin

        size = rms(data - _mean(data)).clamp(min=1e-3).detach()
        return ProjectedStep(
            ceiling=ceiling, tolerance=_SETTLED * size, check_every=10, max_iterations=300
        )

    def balance(self, scene: Tensor, setup: Setup) -> Tensor:
        """The factor on each scene that conserves its frame's light.

        The penalty takes light under uneven weights, and the bound adds some around bright objects.
        A frame with negative pixels keeps its excess, which lies in the sky and not in the objects.
        """
        good = 1.0 if setup.problem.weights is None else setup.problem.weights
        wanted, found = _mean(setup.light * good), _mean(self.model.apply(scene) * good)
        is_nonnegative = _mean((setup.light < 0).to(scene.dtype)) == 0
        is_due = (found > 0) & (is_nonnegative | (wanted > found))
        return torch.where(is_due, wanted / found.where(is_due, 1), 1)

    @cached_property
    def _spread(self) -> Tensor:
        """A nonnegative kernel has AᵀWA ≤ diag(AᵀW). One that sharpens needs this factor more."""
        return self.blur.power.detach().amax().clamp(min=1)

    def _wiener(self, data: Tensor, weight: Tensor) -> Tensor:
        transfer, smoothing = self.blur.transfer, weight * gradient_power(self.blur)
        power = transfer.real.square() + transfer.imag.square()
        return self.blur.grid.convolve(data, transfer.conj() / (power + smoothing))

    def _local_noise(self, observed: Observed, misfit: Tensor) -> Tensor | float:
        """The variance at each pixel over the fitted one, given the squared misfit in that unit."""
        if self.sensor.loss == "poisson":  # the loss already weighs each pixel by its variance
            return 1.0
        if self.sensor.gain is not None:
            variance = self._counts(local_mean(observed.data, passes=2), observed)
            return variance / _mean(variance)
        if self.sensor.noise is not None:
            return 1.0
        # A flaw in one place, such as a saturated spot, raises the fitted noise of the whole frame.
        # Where the misfit is far below that, less noise is assumed, so that it is not blurred.
        return (_QUIET * local_mean(misfit, passes=3)).clamp(1e-6, 1)

    def _counts(self, light: Tensor, observed: Observed) -> Tensor:
        return (light + observed.background).maximum(_LEAST_COUNTS * observed.count)

    def _known_variance(self, observed: Observed) -> Tensor:
        """The mean variance of each image's pixels, as far as the user has stated it."""
        sensor, data = self.sensor, observed.data.detach()
        variance = (max(sensor.noise or 0, sensor.read_noise or 0) / observed.scale).square()
        if sensor.gain is not None:
            variance = variance.maximum(observed.count * _mean(data + observed.background))
        return variance.expand(len(data), *[1] * (data.ndim - 1))

    def _loss(self, observed: Observed, light: Tensor, misfit: Tensor) -> Loss:
        noise: Tensor | float = 0.0
        if self.sensor.loss == "huber":
            # The threshold follows the local misfit. One for the whole frame would be set by the
            # quiet background, and every bright object would count as an outlier.
            noise = 1.5 * local_mean(misfit.abs(), passes=4)
            if self.sensor.noise is None:
                noise = noise.maximum(noise_level(light).view(_mean(light).shape))
            noise = noise.maximum(self._known_variance(observed).sqrt()).clamp(min=1e-4)
        return observed.loss(self.sensor.loss, noise, least_counts=_LEAST_COUNTS)


def _adaptation(data: Tensor, pilot: Tensor, noise: Tensor | float, noise_share: Tensor) -> Tensor:
    """The strength at each pixel, as a multiple of the image's.

    The share that is there for the noise goes as the noise over the detail. The rest allows for an
    inexact kernel, whose error grows with the detail, and so it adapts less.
    """
    tiny = torch.finfo(pilot.dtype).eps
    detail, size = contrast(pilot, passes=1) + tiny, pilot.abs() + tiny
    unit, size = _mean(detail), size / _mean(size)
    # Contrast would flatten the top of a star. If few pixels hold the light, brightness counts.
    peakedness = _mean(size.square())
    starry = (1 - 1 / peakedness) ** _STARRY
    detail = (detail / unit).lerp(size.square() / peakedness, starry)
    faintness = (size / peakedness + _FAINT) ** (-_FAINT_POWER * starry)
    # Where the data are flat, the first estimate holds only amplified noise, or a star's ringing.
    slopes = contrast(local_mean(data, passes=2), passes=3) + tiny
    detail = detail.minimum(_MOST_SHARPENING * slopes / unit)
    for_noise, for_kernel = _CAUTION * noise / detail, (detail + _FLAT).rsqrt()
    return faintness * for_kernel.lerp(for_noise, noise_share)


def _sample(images: Tensor) -> Tensor:
    """Some pixels from all over each image. An even stride could keep to a few columns."""
    count = images[0].numel()
    places = (torch.arange(min(count, _SAMPLE), dtype=torch.float64) * _GOLDEN % 1 * count).long()
    return images.flatten(1).index_select(1, places.to(images.device))


def _mean(images: Tensor) -> Tensor:
    return images.mean(tuple(range(1, images.ndim)), keepdim=True)
