"""Removing a known PSF from images."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from semiblind._arrays import (
    Array,
    Device,
    DType,
    as_array,
    as_number,
    choose_device,
    choose_dtype,
    like,
)
from semiblind._errors import InputError, SemiblindWarning
from semiblind._limits import check_pixels
from semiblind._memory import parse_size
from semiblind._options import SensorOptions, with_options_of
from semiblind._pickles import stable_name
from semiblind.imaging.blur import Blur, Grid, choose_boundary
from semiblind.imaging.deconvolution.lazy import deconvolve_lazily, is_dask_array
from semiblind.imaging.deconvolution.restore import Restorer
from semiblind.imaging.deconvolution.stacks import solve_in_batches
from semiblind.imaging.psf import Boundary, KernelFunction, as_psf
from semiblind.imaging.sensor import Sensor


@stable_name
@dataclass(frozen=True, repr=False, eq=False)
class Deconvolution:
    """What `Deconvolver.solve` returns.

    Attributes:
        images: The corrected images.
        regularization: The strength of the penalty on each; zero if none was needed.
        converged: Whether every image met the tolerance.
        warnings: What to know before trusting them, in plain sentences.
    """

    images: Array
    regularization: NDArray[np.float64]
    converged: bool
    warnings: list[str]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Deconvolution of shape {tuple(self.images.shape)}, {state}>"


@stable_name
@with_options_of(SensorOptions)
class Deconvolver:
    """`deconvolve` with its PSF and options bound, for many calls or for a full report.

    It keeps the kernel's spectrum from one call to the next, and can be pickled.

    Args:
        psf: A PSF, or a kernel with its centre at n // 2, which is scaled to sum to 1. A 2-D kernel
            deconvolves each plane, and a 3-D one each volume.
        boundary: "periodic", "zero" or "reflect". The default is the PSF's own, else "reflect".
        regularization: The strength of a penalty on differences between neighbours, which does not
            depend on the units. "auto" is zero for a kernel that inverts safely, such as a
            stray-light PSF, and otherwise is chosen for each image by cross-validation.
        tolerance: The relative error at which to stop. The default suits the precision.
        max_iterations: The most Newton steps for a batch.
        device: Where to compute: by default where a tensor is, else the best available.
        dtype: The precision: by default float64 for float64 images, and else float32.
        memory: A limit on the working memory, in bytes or such as "2GB".
        **sensor_options: Those of `SensorOptions`.

    Example:
        >>> result = Deconvolver(np.ones((3, 3)), regularization=0.01).solve(np.ones((2, 8, 8)))
        >>> result, result.regularization.tolist()
        (<Deconvolution of shape (2, 8, 8), converged>, [0.01, 0.01])
    """

    def __init__(
        self,
        psf: Any,
        *,
        boundary: Boundary | None = None,
        regularization: float | Literal["auto"] = "auto",
        tolerance: float | None = None,
        max_iterations: int = 200,
        device: Device = None,
        dtype: DType = None,
        memory: float | str | None = None,
        **sensor_options: Any,
    ) -> None:
        self.psf = as_psf(psf)
        self.boundary = choose_boundary(boundary, self.psf)
        self._sensor = Sensor(**sensor_options)
        self._strength = self._tolerance = None
        if not (isinstance(regularization, str) and regularization == "auto"):
            self._strength = as_number(regularization, "regularization", minimum=0)
        if tolerance is not None:
            self._tolerance = as_number(tolerance, "tolerance", minimum=0, strict=True)
        self._max_iterations = int(as_number(max_iterations, "max_iterations", minimum=1))
        self._device, self._dtype = device, dtype
        self._memory = None if memory is None else parse_size(memory)
        self._cache: tuple[object, Blur, list[Tensor]] | None = None

    @property
    def ndim(self) -> int:
        """The axes of one image: 2, or 3 for a kernel that deconvolves volumes."""
        return len(self.psf.support)

    def __call__(self, images: Any) -> Any:
        """The corrected images alone. What `solve` would report is issued as warnings."""
        if is_dask_array(images):
            self._check_shape(images.shape)
            return deconvolve_lazily(self, images, self.ndim, self._sensor, self._dtype)
        result = self.solve(images)
        notes = result.warnings
        if self._strength is None and result.regularization.any():
            notes = [*notes, _strength_note(result.regularization)]
        for note in notes:
            warnings.warn(note, SemiblindWarning, stacklevel=3)
        return result.images

    def solve(self, images: Any) -> Deconvolution:
        """Deconvolve an array or tensor of shape (..., H, W), or (..., D, H, W) for volumes."""
        images = as_array(images, "images")
        shape = self._check_shape(images.shape)
        device = choose_device(self._device, images, self._dtype)
        dtype = choose_dtype(self._dtype, images, device)
        is_tensor = isinstance(images, Tensor)
        home = images.device if isinstance(images, Tensor) else torch.device("cpu")
        stack = images.reshape(-1, *shape)
        output = torch.empty(stack.shape, dtype=dtype, device=home)
        strengths, converged = np.zeros(len(stack)), True
        notes: dict[str, None] = {}
        with torch.set_grad_enabled(is_tensor and torch.is_grad_enabled()):
            settings = self._sensor, self._strength, self._tolerance, self._max_iterations
            restorer = Restorer(self._blur(shape, dtype, device), *settings)
            bias, valid = self._sensor.maps(images.shape, self.ndim, dtype, home)
            for rows, restored, remarks in solve_in_batches(
                restorer, stack, bias, valid, self._memory
            ):
                output[rows] = restored.images
                strengths[rows] = restored.strength.cpu().numpy()
                converged &= restored.converged
                notes |= dict.fromkeys(remarks)
        if not converged:
            notes[_NOT_CONVERGED] = None
        leading = tuple(images.shape[: -self.ndim])
        result = like(output.view(images.shape), images)
        return Deconvolution(result, strengths.reshape(leading), converged, list(notes))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": None}

    def _check_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one image."""
        if len(shape) < self.ndim or not math.prod(shape[-self.ndim :]):
            raise InputError(
                f"The images have shape {tuple(shape)}, but a kernel of shape {self.psf.support} "
                f"needs {self.ndim} axes or more, none of them empty."
            )
        check_pixels(shape[-self.ndim :], "An image")
        return tuple(shape[-self.ndim :])

    def _blur(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Blur:
        """The last call's operator if nothing has changed, and if autograd needs no new one."""
        tensors = [*self.psf.parameters(), *self.psf.buffers()]
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        key = (
            shape,
            dtype,
            device,
            self.boundary,
            torch.is_inference_mode_enabled(),
            self._state(),
        )
        if not tracked and (cache := self._cache) is not None and cache[0] == key:
            return cache[1]
        grid = Grid(shape, self.psf.support, choose_boundary(self.boundary, self.psf))
        transfer = grid.transfer(self.psf().to(dtype).to(device))
        blur = Blur(grid, transfer, mirrored=KernelFunction(self.psf).is_mirrored)
        # Holding the tensors keeps their ids from being used again.
        self._cache = None if tracked else (key, blur, tensors)
        return blur

    def _state(self) -> list[object]:
        """What changes when the PSF does: its few parameters, and the versions of its kernels."""
        kernels = [(id(b), 0 if b.is_inference() else b._version) for b in self.psf.buffers()]
        return [*kernels, *(parameter.tolist() for parameter in self.psf.parameters())]


@with_options_of(Deconvolver)
def deconvolve(images: Any, psf: Any, **options: Any) -> Any:
    """Remove a PSF from images: the nonnegative z for which psf ∗ z best fits each of them.

    The result is differentiable in a tensor of images and in the PSF's parameters.

    Args:
        images: (..., H, W), or (..., D, H, W) for a 3-D kernel: a NumPy, torch or Dask array.
        psf: A PSF, or a kernel with its centre at n // 2.
        **options: Those of `Deconvolver`.

    Returns:
        Floats of the same kind, shape and units. A Dask array gives a lazy one.

    Example:
        >>> from semiblind import simulate_transit
        >>> transit = simulate_transit(64)
        >>> clean = deconvolve(transit.frames, transit.psf)
        >>> np.allclose(clean, transit.scene, atol=1e-4)
        True
    """
    return Deconvolver(psf, **options)(images)


_NOT_CONVERGED = (
    "The deconvolution stopped short of its tolerance; raise max_iterations or regularization, or "
    "use float64."
)


def _strength_note(strengths: NDArray[np.float64]) -> str:
    low, high = f"{strengths.min():.3g}", f"{strengths.max():.3g}"
    return (
        f"This kernel does not invert safely, so the result is regularised, at a strength of "
        f"{low if low == high else f'{low} to {high}'} chosen from the data. Set regularization "
        f"to choose it yourself."
    )
