"""What a stray-light fit may add to its kernel: a glow, light from outside, and varying wings.

Each is taken off the prepared frames, which leaves a plain convolution for the solver to undo.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from semiblind._arrays import as_tensor, broadcast
from semiblind._errors import InputError
from semiblind._pickles import stable_name
from semiblind.imaging.blur import (
    Context,
    Level,
    Rings,
    as_if_uniform,
    light_from_outside,
    scattered_light,
    source_shares,
    strength_map,
)
from semiblind.imaging.deconvolution.restore import Restorer
from semiblind.imaging.deconvolution.stacks import Stack
from semiblind.imaging.psf import PSF, varying_of
from semiblind.imaging.sensor import Observed, Sensor, wider_view

_NOTABLE = 0.01  # a share of the light
_WIDER = 1.2  # a support this many times the usual one belongs to a larger field


@stable_name
@dataclass(frozen=True)
class Additions:
    """The options of `Deconvolver` that have these names."""

    background: Any = None
    dose: float = 1.0
    context: Context | None = None
    origin: tuple[float, float] | None = None

    def glow(self, shape: Sequence[int], like: Tensor) -> Tensor | None:
        """The background of each image of this shape, in the shape of the stack `like`."""
        if self.background is None:
            return None
        glow = as_tensor(self.background, "background", like.dtype, like.device)
        if not glow.isfinite().all():
            raise InputError(
                "background holds NaN or infinite values; give the one that estimate wrote."
            )
        return broadcast(glow * self.dose, "background", shape, match=2).reshape(like.shape)

    def needs_whole_frames(self, psf: PSF) -> bool:
        return self.context is not None or varying_of(psf) is not None

    def adjust(
        self, psf: PSF, kernel: Tensor, observed: Observed, stack: Stack, restorer: Restorer
    ) -> Observed:
        """The frames without the light from outside, as wings of one strength would make them."""
        if stack.views is not None:
            light, warnings = self._outside(psf, observed, stack.views, stack.bias)
            observed = replace(observed.less(light), warnings=(*observed.warnings, *warnings))
        if (shares := source_shares(psf, kernel, observed.data.shape[1:], self.origin)) is None:
            return observed
        return replace(observed, data=as_if_uniform(restorer.blur, shares, observed.data))

    def _outside(
        self, psf: PSF, observed: Observed, views: Tensor, bias: Tensor | None
    ) -> tuple[Tensor, list[str]]:
        """The light that scatters in from the context's `views`, and any warning."""
        assert self.context is not None
        data, shape = observed.data, observed.data.shape[1:]
        floor = 0.0 if bias is None else bias.nanmean((1, 2), keepdim=True) / observed.scale
        view, warnings = wider_view(self.context, views.to(data.device), data, floor)
        wings, total = scattered_light(psf)

        def strength(level: Level, margins: Sequence[int]) -> Tensor | None:
            return strength_map(psf, *level.centres(data, margins), shape, self.origin)

        surround = view.surround(wings, psf.support, total, strength)
        filters = Rings.by_octave(shape, psf.support, "zero", data).whole(wings, points=2)
        return light_from_outside(surround, filters), warnings

    def remarks(
        self, psf: PSF, sensor: Sensor, shape: Sequence[int]
    ) -> tuple[list[str], list[str]]:
        """Warnings and notes on how these images differ from the frames of the PSF's fit."""
        fitted, warnings, notes = dict(psf.preparation or {}), [], []
        given = {
            "bias": sensor.bias,
            "flat": sensor.flat,
            "background": self.background,
            "context": self.context,
        }
        for name, value in given.items():
            if fitted.get(name) and value is None:
                warnings.append(
                    f"The PSF was fitted with a {name}, but none is given here. {_ADVICE[name]}"
                )
            elif value is not None and name in ("bias", "flat") and fitted.get(name) is False:
                notes.append(f"The PSF was fitted without a {name}, but one is given here.")
        if offset := fitted.get("offset"):
            remark = f"The PSF was fitted beside an offset of {offset:.5g}, which is no part of it."
            if sensor.bias is None:
                warnings.append(f"{remark} Give that as the bias, or 0 if these images have none.")
            else:
                notes.append(f"{remark} The bias must include it.")
        is_cut_out = all(s > 2 * n for s, n in zip(psf.support, shape, strict=True)) and any(
            s > 2 * _WIDER * n for s, n in zip(psf.support, shape, strict=True)
        )
        if (
            psf.boundary in ("zero", "reflect")
            and is_cut_out
            and self.context is None
            and not fitted.get("context")
        ):
            radius = min(shape) / 2
            if (far := 1 - psf.enclosed_energy([radius]).value[0]) > _NOTABLE:
                (warnings if fitted else notes).append(
                    f"The PSF is of a larger field than these images, and {far:.0%} of its light "
                    f"goes farther than {radius:.0f} pixels. What scatters in from outside them "
                    f"cannot be known, and stays; give a wider view as the context."
                )
        return warnings, notes


_ADVICE = {
    "bias": "Give it, or 0 if it is off these images already.",
    "flat": "Give it, unless these images are divided by it already.",
    "background": "Give the glow that the fit found, or it stays in the images.",
    "context": "Give a wider view of these images, or the light from outside them stays.",
}


def core_kernel(psf: PSF) -> Tensor:
    """The Gaussian core that was measured with a PSF."""
    if not psf.core_fwhm:
        raise InputError("sharpen needs a PSF with a measured core; fit it with --measure-core.")
    width = psf.core_fwhm[0] / 2.3548
    reach = int(4 * width) + 2
    # Made from its transfer function, as samples of a narrow Gaussian would blur too little.
    frequency = torch.fft.rfftfreq(2 * reach + 1, dtype=torch.float64)
    line = torch.fft.irfft((-2 * (torch.pi * width * frequency) ** 2).exp(), 2 * reach + 1)
    line = torch.fft.fftshift(line).clamp(min=0)
    return line.outer(line)


def size_mismatch(psf: PSF, size: tuple[float, str] | None) -> str | None:
    """A warning if the images' pixels are known to differ from the PSF's."""
    if not (size and psf.pixel_size and size[1] == psf.pixel_size[1]):
        return None
    if abs((factor := psf.pixel_size[0] / size[0]) - 1) < 0.02:
        return None
    return (
        f"The PSF's pixels are {psf.pixel_size[0]:.4g} {size[1]} wide and the images' "
        f"{size[0]:.4g}; use psf.rescaled({factor:.4g})."
    )
