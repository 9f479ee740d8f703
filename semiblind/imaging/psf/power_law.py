"""The paper's PSF: a sharp core, and wings that are a piecewise power law of the radius."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from semiblind._arrays import as_tensor
from semiblind._errors import InputError
from semiblind._pickles import stable_name
from semiblind.imaging.psf.base import PSF, Values, offsets, resize
from semiblind.imaging.psf.boundary import Boundary
from semiblind.imaging.psf.kernels import as_kernel

SEGMENTS = 12


@stable_name
class PowerLawPSF(PSF):
    """h = α δ + (1 − α) p, where the wings p are continuous, zero at the centre and sum to 1.

    p falls as r^(−βᵢ) on the i-th of `len(beta)` intervals, whose breakpoints are spaced
    logarithmically from 1 to half the support's diagonal. The parameters are float64.

    Args:
        shape: The support: the frame's shape for a periodic boundary, and twice that otherwise.
            Leave it out of a start for `estimate_psf`, which then chooses it so.
        alpha: The share of the light in the core.
        beta: The exponents. One number stands for twelve equal ones.
        ellipticity: (e₁, e₂) = e (cos 2θ, sin 2θ) makes the wings elliptical, with the axis ratio
            (1 − e) / (1 + e) and the long axis at θ from x towards y. (0, 0) is a start for a fit.
        core_width: Convolves h with a Gaussian of this standard deviation, in pixels.
        known_kernel: Convolves h with this fixed kernel, such as a diffraction pattern.
        boundary: The boundary that `deconvolve` should default to.
        pixel_size: The (value, unit) of a pixel.

    Example:
        >>> psf = PowerLawPSF((64, 64), alpha=0.7, beta=[2.5, 2.0, 3.0])
        >>> kernel = psf.kernel()
        >>> round(kernel[32, 32].item(), 9), round(kernel.sum().item(), 9)
        (0.7, 1.0)
    """

    ellipticity: nn.Parameter | None
    core_width: nn.Parameter | None
    known_kernel: Tensor | None

    def __init__(
        self,
        shape: Sequence[int] | None = None,
        *,
        alpha: Any = 0.9,
        beta: Any = 2.0,
        ellipticity: Any = None,
        core_width: Any = None,
        known_kernel: Any = None,
        boundary: Boundary | None = None,
        pixel_size: tuple[float, str] | None = None,
    ) -> None:
        super().__init__(shape, boundary=boundary, pixel_size=pixel_size)
        if shape is not None and (len(self.support) != 2 or math.hypot(*self.support) <= 2):
            raise InputError(f"shape is {self.support}; a power law needs two axes, 2 × 2 or more.")
        given = {"alpha": alpha, "beta": beta, "ellipticity": ellipticity, "core_width": core_width}
        self.alpha, self.beta, self.ellipticity, self.core_width = (
            _parameter(name, value) for name, value in given.items()
        )
        known = None if known_kernel is None else as_kernel(known_kernel, "known_kernel", (2,))
        self.register_buffer("known_kernel", None if known is None else known.to(self.alpha))
        self.bounds = {
            "alpha": (0.5, 1.0),
            "beta": (0.0, 20.0),
            "ellipticity": (-0.6, 0.6),
            "core_width": (0.2, 1.5),
        }

    @property
    def breakpoints(self) -> Tensor:
        """The radii, in pixels, between which each exponent holds."""
        return (self._log_width * torch.arange(len(self.beta) + 1, dtype=torch.float64)).exp()

    def extra_repr(self) -> str:
        def brief(value: Tensor) -> str:
            numbers = ", ".join(f"{number:.4g}" for number in value.reshape(-1).tolist())
            return f"[{numbers}]" if value.ndim else numbers

        values = (f"{name}={brief(value)}" for name, value in self.named_parameters())
        return ", ".join([super().extra_repr(), *values])

    @property
    def _log_width(self) -> float:
        return math.log(math.hypot(*self.support) / 2) / len(self.beta)

    @property
    def _is_round(self) -> bool:
        """Whether one quadrant defines the kernel, which makes its derivatives much cheaper."""
        return self.ellipticity is None and self.core_width is None

    @property
    def _is_mirrored(self) -> bool:
        return self.ellipticity is None and self.known_kernel is None

    def _stored_as(self) -> tuple[str, Tensor | None]:
        is_plain = type(self) is PowerLawPSF
        return ("power_law", self.known_kernel) if is_plain else super()._stored_as()

    def _samples(self, values: Values) -> Tensor:
        alpha = values["alpha"]
        x, y = offsets(self.support, alpha)
        copies: Tensor | float = 1.0
        if self._is_round:
            height, width = self.support
            x, y = x[:, : width // 2 + 1], y[: height // 2 + 1]
            copies = _copies(x, width) * _copies(y, height)
        centre = (x == 0) & (y == 0)
        square = x**2 + y**2 if self.ellipticity is None else _sheared(x, y, values["ellipticity"])
        wings = self._wings(square + centre, values["beta"]).masked_fill(centre, 0)
        samples = torch.where(centre, alpha, wings * ((1 - alpha) / (wings * copies).sum()))
        if self.core_width is not None:
            core = _gaussian(x, values["core_width"]) * _gaussian(y, values["core_width"])
            samples = _convolve(samples, core / core.sum())
        return samples

    def _expand(self, samples: Tensor) -> Tensor:
        if self._is_round:
            for dim, size in zip((-1, -2), self.support[::-1], strict=True):
                count = size - 1 - size // 2
                mirror = samples.narrow(dim, size // 2 - count, count).flip(dim)
                samples = torch.cat([samples, mirror], dim)
        if self.known_kernel is None:
            return samples
        known = resize(self.known_kernel, self.support)
        return _convolve(samples, (known / known.sum()).to(samples))

    def _wings(self, square_radius: Tensor, beta: Tensor) -> Tensor:
        """The wings, equal to 1 at r = 1. The end intervals go on, as an ellipse needs."""
        position = square_radius.log() / (2 * self._log_width)
        interval = position.detach().long().clamp(0, len(beta) - 1)
        # On interval i the logarithm is −width (Σ_{j<i} β_j + β_i (position − i)).
        count = torch.arange(len(beta), dtype=beta.dtype, device=beta.device)
        before = torch.ones_like(count).outer(torch.ones_like(count)).tril(-1) - count.diag()
        intercept = (-self._log_width * before * beta).sum(1)  # autocast would coarsen a matmul
        index, shape = interval.reshape(-1), interval.shape
        intercept, slope = (v.index_select(0, index).view(shape) for v in (intercept, beta))
        return (intercept - slope * (self._log_width * position)).exp()


def _parameter(name: str, value: Any) -> Any:
    if value is None and name in ("ellipticity", "core_width"):
        return None
    tensor = as_tensor(value, name, torch.float64, "cpu").detach().clone()
    if name == "beta" and tensor.ndim == 0:
        tensor = tensor.repeat(SEGMENTS)
    valid, wanted = {
        "alpha": (tensor.ndim == 0 and 0 < tensor <= 1, "a number above 0 and at most 1"),
        "beta": (
            tensor.ndim == 1 and len(tensor) and (tensor >= 0).all(),
            "exponents of 0 or more",
        ),
        "ellipticity": (tensor.shape == (2,) and tensor.norm() < 1, "(e₁, e₂) with e₁² + e₂² < 1"),
        "core_width": (tensor.ndim == 0 and tensor > 0, "a width above 0, in pixels"),
    }[name]
    if not (valid and tensor.isfinite().all()):
        raise InputError(f"{name} is {tensor.tolist()}; give {wanted}.")
    return nn.Parameter(tensor)


def _copies(offset: Tensor, size: int) -> Tensor:
    """How many pixels of a whole axis lie at each of these distances from its centre."""
    return 1 + ((offset != 0) & (-2 * offset != size))


def _sheared(x: Tensor, y: Tensor, ellipticity: Tensor) -> Tensor:
    """The squared radius of the circle with the same area as the ellipse through each pixel."""
    e1, e2 = ellipticity
    square = e1**2 + e2**2
    return ((1 + square - 2 * e1) * x**2 + (1 + square + 2 * e1) * y**2 - 4 * e2 * x * y) / (
        1 - square
    )


def _gaussian(offset: Tensor, width: Tensor) -> Tensor:
    """A Gaussian's integral over each pixel, up to a factor."""
    scale, distance = width * math.sqrt(2), offset.abs()
    return ((distance - 0.5) / scale).erfc() - ((distance + 0.5) / scale).erfc()


def _convolve(kernels: Tensor, other: Tensor) -> Tensor:
    """Circular on the support, so that no light is lost."""
    spectrum = torch.fft.rfft2(kernels) * torch.fft.rfft2(torch.fft.ifftshift(other))
    return torch.fft.irfft2(spectrum, other.shape)
