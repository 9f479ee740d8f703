"""Choosing how strongly to smooth, from an image's power spectrum.

The spectrum is fitted as |H|² S + N, for a scene S that falls as a power of the frequency, and a
noise N that may fall too, as it does in a resampled or compressed frame. The strength is then the
one whose Wiener filter has the least expected error. That error has a third part beside the blur
and the noise: no kernel is known exactly, so some of the scene is always inverted wrongly.

Frequencies with a like |H| and a like size are pooled on the device. The rest is small, and is done
on the host.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from semiblind.imaging.blur import Blur
from semiblind.optim.host import to_host

_WIDTH_ERROR = 0.1  # a kernel may be this much too wide or too narrow
# These two were chosen on the tuning scenes of scripts/benchmarks/wide_cases.py.
_TRANSFER_ERROR = 0.01  # and H may be wrong by this much at any frequency
_LOW_FREQUENCY_WEIGHT = 0.5  # the power of 1/|∇|² with which a frequency counts in the fit

_POWER_EDGES = torch.logspace(-7, 0, 29)
_ROUGHNESS_EDGES = torch.logspace(-4, 1, 26)
_SLOPES = torch.linspace(0, 2.5, 6, dtype=torch.float64)  # from stars to smooth clouds
_SOFTNESSES = torch.tensor([0, 0.3, 0.8], dtype=torch.float64)  # a scene's own blur, squared
_COLOURS = torch.tensor([0, 0.25, 0.5], dtype=torch.float64)  # the noise's
_NOISES = torch.logspace(-9, 5, 43, dtype=torch.float64)
_STRENGTHS = torch.logspace(-9, 2, 177, dtype=torch.float64)


class Spectrum(NamedTuple):
    """The fitted power of each image's scene and noise, in each pool."""

    scene: Tensor
    noise: Tensor

    @property
    def level(self) -> Tensor:
        """The variance of a white noise that is as strong as each image's is anywhere."""
        return torch.nn.functional.pad(self.noise, (0, 1), value=1e-12).amax(1)


class Pools:
    """A blur's frequencies, in groups that every filter here treats alike."""

    @torch.no_grad()
    def __init__(self, blur: Blur) -> None:
        self._grid, power, roughness = blur.grid, blur.power, gradient_power(blur)
        rows = torch.bucketize(power.contiguous(), _POWER_EDGES.to(power))
        columns = torch.bucketize(roughness, _ROUGHNESS_EDGES.to(power))
        self._index = (rows * (len(_ROUGHNESS_EDGES) + 1) + columns).flatten()
        doubt = _WIDTH_ERROR**2 * _stretch_power(blur) + _TRANSFER_ERROR**2
        blurring = (1 - blur.transfer).abs().square()
        parts = [torch.ones_like(power), power, roughness, doubt, blurring, *_resampling(blur)]
        sums = self._pool(torch.stack(parts))
        self._used = (sums[0] > 0) & (sums[2] > 0)
        self._members, means = sums[0, self._used], (sums[1:] / sums[0])[:, self._used]
        self._power, self._roughness, self._doubt, self._blurring = means[:4]
        falling = (-_COLOURS[:, None] * self._roughness).exp()
        self._colours = torch.cat([falling, means[4:] + 1e-4])
        self._power = self._power.clamp(min=1e-14)

    @torch.no_grad()
    def fit(self, images: Tensor, variance: Tensor) -> Spectrum:
        """The likeliest spectrum, with a noise of at least each image's known `variance`."""
        tapered, weight = _tapered(images)
        spectra = self._grid.spectrum(tapered, adjoint=True)
        seen = self._pool(spectra.real.square() + spectra.imag.square())[:, self._used]
        seen = seen / (self._members * weight) + 1e-30
        softening = (-_SOFTNESSES[:, None, None] * self._roughness).exp()
        scenes = (self._roughness ** -_SLOPES[:, None] * softening).flatten(0, 1)
        noises = (_NOISES[:, None, None] * self._colours).flatten(0, 1)
        shapes = ((self._power * scenes)[:, None] + noises).flatten(0, 1)
        votes = self._members * self._roughness**-_LOW_FREQUENCY_WEIGHT
        votes = votes / votes.sum()
        # Whittle's likelihood of each shape, at the scale that suits it best.
        scales = (seen * votes) @ shapes.reciprocal().T + 1e-300
        best = (scales.log() + shapes.log() @ votes).argmin(1)
        scale = scales.gather(1, best[:, None])
        noise = (scale * noises[best % len(noises)]).maximum(to_host(variance).view(-1, 1))
        return Spectrum(scale * scenes[best // len(noises)], noise)

    def strengths(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        """The best λ of an even penalty λ ‖∇z‖², and the best if the kernel were exact."""
        passed = self._passed(_STRENGTHS)
        gain = self._members * passed.square() / self._power
        error = spectrum.scene @ (self._members * (1 - passed).square()).T + spectrum.noise @ gain.T
        doubtful = error + (spectrum.scene * self._doubt) @ gain.T
        return _STRENGTHS[doubtful.argmin(1)], _STRENGTHS[error.argmin(1)]

    def noise_growth(self, strengths: Tensor) -> Tensor:
        """The factor by which each strength's filter raises white noise."""
        gain = self._passed(strengths).square() / self._power
        return (gain @ self._members / self._members.sum().clamp(min=1)).sqrt()

    def harm(self, spectrum: Spectrum, strengths: Tensor) -> Tensor:
        """The rms of the noise that each strength lets through, over the input's own error."""
        after = spectrum.noise * self._passed(strengths).square() / self._power
        before = spectrum.noise + spectrum.scene * self._blurring
        return ((after @ self._members) / (before @ self._members)).sqrt()

    def _passed(self, strengths: Tensor) -> Tensor:
        return self._power / (self._power + strengths[:, None] * self._roughness)

    def _pool(self, values: Tensor) -> Tensor:
        count = (len(_POWER_EDGES) + 1) * (len(_ROUGHNESS_EDGES) + 1)
        sums = values.new_zeros(len(values), count)
        return to_host(sums.index_add_(1, self._index, values.flatten(1)))


def gradient_power(blur: Blur) -> Tensor:
    """The transfer function of ∇ᵀ∇ on a blur's grid."""
    return sum((4 * (w / 2).sin().square() for w in _frequencies(blur)), blur.power.new_zeros(()))


def _frequencies(blur: Blur) -> list[Tensor]:
    """The angular frequency along each axis, shaped to broadcast against the transfer function."""
    like, size = blur.power, blur.grid.size
    axes = [torch.fft.fftfreq(n, dtype=like.dtype, device=like.device) for n in size]
    axes[-1] = axes[-1][: like.shape[-1]].abs()
    return [2 * math.pi * f.view(-1, *[1] * (len(size) - 1 - dim)) for dim, f in enumerate(axes)]


def _resampling(blur: Blur) -> list[Tensor]:
    """What a linear and a cubic shift by half a pixel leave of white noise's power."""
    linear = cubic = blur.power.new_ones(())
    for frequency in _frequencies(blur):
        kept = (frequency / 2).cos().square()
        linear, cubic = linear * kept, cubic * kept * (1.5 - kept / 2).square()
    return [linear, cubic]


def _stretch_power(blur: Blur) -> Tensor:
    """|∂H/∂s|² for a kernel stretched by s: the derivative of H(s ω) is Σ ωᵢ ∂H/∂ωᵢ."""
    size = blur.grid.size
    kernel, change = torch.fft.irfftn(blur.transfer, size), torch.zeros_like(blur.transfer)
    for dim, (n, frequency) in enumerate(zip(size, _frequencies(blur), strict=True)):
        offset = torch.fft.fftfreq(n, 1 / n, dtype=kernel.dtype, device=kernel.device)
        change += frequency * torch.fft.rfftn(kernel * offset.view(n, *[1] * (len(size) - 1 - dim)))
    return change.abs().square()


def _tapered(images: Tensor) -> tuple[Tensor, float]:
    """Fade to the mean at the edges, which would look like sharp detail. Also gives Σ window²."""
    images, weight = images - images.mean(tuple(range(1, images.ndim)), keepdim=True), 1.0
    for dim in range(1 - images.ndim, 0):
        size = images.shape[dim]
        window = (2 * (math.pi * (torch.arange(size) + 0.5) / size).sin()).square().clamp(max=1)
        images = images * window.to(images).view(size, *[1] * (-1 - dim))
        weight *= float(window.square().sum())
    return images, weight
