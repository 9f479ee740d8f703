"""From raw frames to data for the solver: bias, bad pixels, units and the noise model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import torch
from torch import Tensor

from semiblind._arrays import as_mask, as_number, as_tensor, broadcast
from semiblind._errors import InputError, check_choice
from semiblind._options import LossName, SensorOptions
from semiblind._pickles import stable_name
from semiblind.imaging.sensor.pixels import find_plateau, inpaint
from semiblind.optim import GaussianLoss, HuberLoss, Loss, PoissonLoss

HUBER_THRESHOLD = 1.345  # noise widths: 95% efficient under Gaussian noise


@dataclass(frozen=True)
class Observed:
    """Frames with their bias removed and their bad pixels filled in, in units of about one.

    The light of a bad pixel still scatters into good ones, and the data cannot tell how much
    there was, so it is taken to be like that of its neighbours.

    Attributes:
        data: The frames, with one leading axis.
        scale: The size of the data's unit, in the frames' units. It broadcasts against them.
        missing: The pixels that hold no measurement and stay NaN in the output, if there are any.
        filled: Those and the spikes: every pixel whose value is an interpolation.
        count: The size of one photon, in the data's units.
        background: What adds to the mean under the Poisson loss, in the data's units.
        warnings: What the user should know about the frames.
    """

    data: Tensor
    scale: Tensor
    missing: Tensor | None
    filled: Tensor | None
    count: Tensor
    background: Tensor | float
    warnings: tuple[str, ...]

    def without(self, spikes: Tensor, dark: Tensor | None = None) -> "Observed":
        """The same with these pixels filled in too, each from its own side of the dark mask."""
        filled = spikes if self.filled is None else self.filled | spikes
        if dark is None:
            return replace(self, data=inpaint(self.data, filled), filled=filled)
        inside, outside = (inpaint(self.data, filled | side) for side in (~dark, dark))
        return replace(self, data=torch.where(dark, inside, outside), filled=filled)

    def __getitem__(self, rows: slice) -> "Observed":
        """Some of the frames."""
        parts: dict[str, Any] = {
            name: v[rows] for name, v in vars(self).items() if isinstance(v, Tensor) and v.ndim
        }
        return replace(self, **parts)

    def restore(self, images: Tensor) -> Tensor:
        """Images in the frames' units, with NaN where there was no measurement."""
        images = images * self.scale
        return images if self.missing is None else images.masked_fill(self.missing, torch.nan)

    def loss(self, name: LossName, noise: Tensor | float, *, least_counts: float) -> Loss:
        """The loss, for `noise` in the data's units. No variance is below `least_counts`."""
        if name == "poisson":
            return PoissonLoss(self.background, least_counts * self.count)
        return HuberLoss(HUBER_THRESHOLD * noise) if name == "huber" else GaussianLoss()


@stable_name
@dataclass(frozen=True, kw_only=True)
class Sensor(SensorOptions):
    """The checked options, and the steps from raw frames to data that they ask for."""

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, get_args(LossName))
        for name, minimum, strict in (
            ("noise", 0, False),
            ("gain", 0, True),
            ("read_noise", 0, False),
            ("saturation", -math.inf, False),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(
                    self, name, as_number(value, name, minimum=minimum, strict=strict)
                )
        if self.loss != "poisson" and (self.gain is not None or self.read_noise is not None):
            raise InputError("gain and read_noise belong to the Poisson loss; set loss to poisson.")
        if self.loss == "poisson" and self.noise is not None:
            raise InputError("noise does not apply to the Poisson loss; give gain and read_noise.")

    def maps(
        self, shape: Sequence[int], ndim: int, dtype: torch.dtype, device: torch.device
    ) -> tuple[Tensor | None, Tensor | None]:
        """The bias and the validity mask, for frames of `shape`, as stacks of `ndim`-D images."""
        bias = valid = None
        stack = (-1, *shape[-ndim:])
        if self.bias is not None:
            bias = as_tensor(self.bias, "bias", dtype, device)
            bias = broadcast(bias, "bias", shape, match=2 if bias.numel() > 1 else 0).reshape(stack)
        if self.valid is not None:
            valid = as_mask(self.valid, "valid", shape, device).reshape(stack)
            if not valid.any():
                raise InputError("valid is empty; it must be True or nonzero on the good pixels.")
        return bias, valid

    def observe(
        self, frames: Tensor, bias: Tensor | None, valid: Tensor | None, *, shared_unit: bool
    ) -> Observed:
        """Prepare frames with one leading axis. `bias` and `valid` are in their shape."""
        data = frames if bias is None else frames - bias
        missing = self._find_missing(frames, data, valid)
        if missing is not None:
            frames, data = frames.masked_fill(missing, 0), inpaint(data, missing)
        warnings = []
        if self.saturation is None and (plateau := find_plateau(frames.detach())) is not None:
            level = f"{plateau:g}" if float(f"{plateau:g}") <= plateau else repr(plateau)
            warnings.append(
                f"The frames have a plateau at {level}, which looks like saturation: the light "
                f"there is underestimated. Set saturation to {level} to exclude those pixels."
            )
        scale = _unit(data.detach(), shared_unit)
        background = self._background(frames, bias) / scale if self.loss == "poisson" else 0.0
        count = 1 / ((self.gain or 1.0) * scale)
        return Observed(data / scale, scale, missing, missing, count, background, tuple(warnings))

    def _find_missing(self, frames: Tensor, data: Tensor, valid: Tensor | None) -> Tensor | None:
        if valid is None and self.saturation is None and data.sum().isfinite():
            return None
        good = data.isfinite() if valid is None else data.isfinite() & valid
        if self.saturation is not None:
            good &= frames < self.saturation
        return None if good.all() else ~good

    def _background(self, frames: Tensor, bias: Tensor | None) -> Tensor | float:
        """Read noise acts as a background of its own variance; without it, the bias is one."""
        if self.read_noise:
            return self.read_noise**2 * (self.gain or 1.0)
        if (least := frames.min()) < 0:
            raise InputError(
                f"The frames go down to {least:.4g}, but counts cannot be negative under the "
                f"Poisson loss; give read_noise, or use the Gaussian loss."
            )
        return 0.0 if bias is None else bias.nan_to_num(0, 0, 0).clamp(min=0)


def _unit(data: Tensor, shared: bool) -> Tensor:
    """The mean magnitude of each frame, or of all. A root mean square could overflow."""
    axes = tuple(range(0 if shared else 1, data.ndim))
    size = data.abs().mean(axes, keepdim=not shared)
    return torch.where(size > 0, size, 1)
