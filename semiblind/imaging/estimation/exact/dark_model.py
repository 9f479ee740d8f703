"""A cheap model for a start: the deblurred frames must vanish on the dark pixels.

A sharp PSF can be inverted, so u = A(y)⁻¹ b is the scene if y is right, and then u = 0 where it is
dark. That is a small problem in y alone, which the same Newton loop solves with an empty z.

The inverse amplifies noise by g = rms(1/H), so minimising |u| would favour a PSF that amplifies
less. The residual is therefore u / g, whose noise is that of the data whatever y is. Far from the
answer g is capped, as a zero of H would otherwise shrink any residual to nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from semiblind.imaging.estimation.exact.blur_model import BlurModel, ParametricBlur
from semiblind.optim import Operator

_CAP = 0.8


class DarkPixels(NamedTuple):
    """The dark pixels of one frame: the rows that have any, and their flat indices in those."""

    frame: int
    rows: Tensor
    indices: Tensor

    @classmethod
    def of(cls, dark: Tensor) -> list[Self]:
        """One for each frame that has dark pixels."""
        rows = [mask.any(1).nonzero()[:, 0] for mask in dark]
        return [
            cls(frame, some, mask[some].flatten().nonzero()[:, 0])
            for frame, (mask, some) in enumerate(zip(dark, rows, strict=True))
            if len(some)
        ]

    def from_rows(self, rows: Tensor) -> Tensor:
        return rows.flatten(-2).index_select(-1, self.indices)

    def from_frame(self, frame: Tensor) -> Tensor:
        return self.from_rows(frame.index_select(-2, self.rows))


@dataclass(frozen=True)
class DarkModel:
    """Predicts the dark pixels, as one measurement vector, from the whole frames.

    Attributes:
        blur: The model of the frames.
        data: The frames.
        pixels: Their dark pixels.
        capped: Whether g leaves out what H loses at its weakest frequencies.
    """

    blur: BlurModel
    data: Tensor
    pixels: list[DarkPixels]
    capped: bool = True

    def __call__(self, y: Tensor) -> "DarkPrediction":
        return DarkPrediction(self, self.blur(y))

    @cached_property
    def measured(self) -> Tensor:
        """The light in the dark pixels."""
        return self.select(self.data)

    @cached_property
    def resolution(self) -> float:
        """The least change in the objective that the FFTs' round-off cannot fake."""
        count = sum(len(pixels.indices) for pixels in self.pixels)
        return count * torch.finfo(self.data.dtype).eps ** 2 * float(self.data.square().mean())

    def select(self, frames: Tensor) -> Tensor:
        """The dark pixels of arrays in the shape of the frames."""
        return torch.cat([pixels.from_frame(frames[pixels.frame]) for pixels in self.pixels])[None]


class DarkPrediction(Operator):
    """The term c(y) = b − u / g on the dark pixels. There is no z."""

    def __init__(self, model: DarkModel, blur: ParametricBlur) -> None:
        self._model, self._blur = model, blur
        # The cap is a share of the mean of H, which is the kernel's central value.
        level = (_CAP if model.capped else 1e-6) * blur.transfer.real.mean()
        self._weak = blur.power < level**2
        self._gain = blur.power.maximum(level**2).reciprocal_()
        self._amplification = self._gain.mean().sqrt()

    @cached_property
    def scene(self) -> Tensor:
        """The deblurred frames u."""
        offset = self._blur.offset
        frames = self._model.data if offset is None else self._model.data - offset
        refinements = 6 if frames.dtype == torch.float64 else 3  # enough to reach round-off
        parts = frames.split(self._model.blur.batch)
        return torch.cat([self._blur.invert(part, refinements) for part in parts])

    def predict(self, z: Tensor) -> Tensor:
        return self._model.measured - self._dark_scene / self._amplification

    def jacobian(self, z: Tensor) -> Tensor:
        return self._jacobian

    def apply(self, v: Tensor) -> Tensor:
        return v.new_zeros((*v.shape[:-1], self._dark_scene.shape[-1]))

    def adjoint(self, r: Tensor) -> Tensor:
        return r[..., :0]

    def diagonal(self, weight: Tensor) -> Tensor:
        return weight.new_ones(())

    @cached_property
    def _dark_scene(self) -> Tensor:
        return self._model.select(self.scene)

    @cached_property
    def _jacobian(self) -> Tensor:
        """From ∂u = −A⁻¹ ∂A u and ∂g = −mean(Re(∂H/H) / |H|²) / g."""
        blur, grid = self._blur, self._blur.grid
        spectra = [grid.spectrum(frame) for frame in self.scene]
        if blur.inverts_exactly:
            spectra = [spectrum.mul_(blur.inverse) for spectrum in spectra]
        through_cap = (self._gain * self._weak).mean() / blur.transfer.real.mean()
        noise_slope = blur.inverse * self._gain * ~self._weak + through_cap
        noise_slope /= self._gain.sum()
        rows = []
        for _, slopes in blur.transfer_slopes():
            changes = []
            for pixels in self._model.pixels:
                change = slopes * spectra[pixels.frame]
                if not blur.inverts_exactly:  # light that has left the frame must not come back
                    change = grid.spectrum(grid.image(change)).mul_(blur.inverse)
                changes.append(pixels.from_rows(grid.image_rows(change, pixels.rows)))
            growth = (slopes * noise_slope).sum((-2, -1)).real
            rows.append(torch.cat(changes, 1) - growth[:, None] * self._dark_scene)
        if blur.offset is not None:
            flat = blur.invert(torch.ones_like(self.scene[0]), refinements=2)
            rows.append(self._model.select(flat.expand_as(self.scene)))
        return torch.cat(rows)[:, None] / self._amplification
