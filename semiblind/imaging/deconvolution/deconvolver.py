"""Removing a known PSF from images."""

import copy
import threading
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from semiblind._arrays import (
    Device,
    DType,
    as_array,
    as_number,
    as_point,
    choose_device,
    choose_dtype,
    like,
)
from semiblind._errors import InputError, SemiblindWarning
from semiblind._limits import check_pixels
from semiblind._memory import budget, parse_size
from semiblind._objects import Unwrapped, unwrap
from semiblind._options import SensorOptions, with_options_of
from semiblind._pickles import stable_name
from semiblind.imaging.blur import choose_boundary
from semiblind.imaging.deconvolution.additions import Additions, core_kernel
from semiblind.imaging.deconvolution.layout import Layout, find_layout, from_picture
from semiblind.imaging.deconvolution.lazy import deconvolve_lazily, is_dask_array, maps_of
from semiblind.imaging.deconvolution.plan import make_plan
from semiblind.imaging.deconvolution.remarks import mistaken_for_volume, remarks, size_mismatch
from semiblind.imaging.deconvolution.result import REGULARISED, Deconvolution, in_turn
from semiblind.imaging.deconvolution.solvers.checks import NOT_CONVERGED, TOO_MUCH_GLOW, Checks
from semiblind.imaging.deconvolution.solvers.operators import make_blurs, state_of
from semiblind.imaging.deconvolution.solvers.restore import Restorer
from semiblind.imaging.deconvolution.stacks import Batch, Stack, as_index
from semiblind.imaging.psf import Boundary, as_psf, is_transformed, kernels_in, reaching_kernel
from semiblind.imaging.sensor import Sensor, as_context, context_images

_MPS = threading.RLock()  # two threads on Apple's GPU at once abort the process


@stable_name
@with_options_of(SensorOptions)
class Deconvolver(nn.Module):
    """`deconvolve` with its PSF and options bound, for many calls or for a full report.

    It is a torch module, keeps the kernel's spectrum from one call to the next, and can be pickled.

    Args:
        psf: A PSF, a fit, or a kernel with its centre at n // 2, which is scaled to sum to 1. A 2-D
            kernel deconvolves each plane, and a 3-D one each volume. (B, C, h, w) holds a kernel
            for each image and channel, where B or C may be 1.
        boundary: "periodic", "zero" or "reflect". The default is the PSF's own. Without one, a
            kernel that inverts safely reflects, and a wide one also solves for a margin.
        regularization: The strength of a penalty on differences between neighbours, which does not
            depend on the units. "auto" is zero for a kernel that inverts safely, such as a
            stray-light PSF, and otherwise is chosen from each image's spectrum.
        signed: Allow negative values, for a difference image or a noisy black sky.
        sharpen: Also remove the optical core that `measure_core` found.
        background: A glow to subtract after the bias and the flat, such as `fit.background`.
        dose: A factor on `background`: this exposure over the one in which it was measured.
        context: A wider view of the same exposure, for the light from outside the images: a
            `Context`, or an object with a WCS if the images have one too.
        origin: For a cut-out, the (row, column) of its first pixel on the detector over which the
            PSF varies.
        bead: The kernel is a raw image of a bead: subtract its background, and centre it.
        axes: A letter for each axis of the images, such as "YXT" or "ZCYX".
        tolerance: The relative error at which to stop. The default is far below the noise.
        max_iterations: The most iterations for a batch.
        device: Where to compute: by default where a tensor is, else the best available.
        dtype: The precision: by default float64 for float64 images, and else float32.
        memory: A limit on the working memory, in bytes or such as "2GB".
        **sensor_options: Those of `SensorOptions`.

    Example:
        >>> result = Deconvolver(np.ones((3, 3)), regularization=0.01).solve(np.ones((2, 8, 8)))
        >>> result, result.regularization.tolist()
        (<Deconvolution of shape (2, 8, 8), converged>, [0.01, 0.01])
    """

    _signed = _has_margin = False  # for older pickles
    _axes: str | None = None
    _additions = Additions()
    _flat: Any = None

    def __init__(
        self,
        psf: Any,
        *,
        boundary: Boundary | None = None,
        regularization: float | Literal["auto"] = "auto",
        signed: bool = False,
        sharpen: bool = False,
        background: Any = None,
        dose: float = 1.0,
        context: Any = None,
        origin: Any = None,
        bead: bool = False,
        axes: str | None = None,
        tolerance: float | None = None,
        max_iterations: int = 200,
        device: Device = None,
        dtype: DType = None,
        memory: float | str | None = None,
        **sensor_options: Any,
    ) -> None:
        super().__init__()
        self.psf = as_psf(psf, bead=bead)
        if context is not None and (boundary not in (None, "zero") or self.ndim != 2):
            raise InputError(
                "A context needs a 2-D PSF, and no boundary: it shows what is outside."
            )
        place = None if origin is None else as_point(origin, "origin")
        self._additions = Additions(background, as_number(dose, "dose", minimum=0), context, place)
        self.boundary = choose_boundary(
            boundary or self._additions.boundary_for(self.psf), self.psf
        )
        self._has_margin = not (boundary or self.psf.boundary)
        if axes and not str(axes).upper().endswith("YX"):  # it cannot be read before it is arranged
            self._flat = sensor_options.pop("flat", None)
        self._sensor, self._signed, self._axes = Sensor(**sensor_options), bool(signed), axes
        self._strength = self._tolerance = None
        if not (isinstance(regularization, str) and regularization == "auto"):
            self._strength = as_number(regularization, "regularization", minimum=0)
        if tolerance is not None:
            self._tolerance = as_number(tolerance, "tolerance", minimum=0, strict=True)
        self._max_iterations = int(as_number(max_iterations, "max_iterations", minimum=1))
        self._device, self._dtype = device, dtype
        self._memory = None if memory is None else parse_size(memory)
        self._cache: tuple[object, Tensor, dict[object, Restorer], list[Tensor]] | None = None
        if sharpen:
            # The stray light goes first, and unclipped. The core is then an ordinary wide kernel.
            shared: dict[str, Any] = {"regularization": regularization, "signed": signed}
            shared |= {"tolerance": tolerance, "max_iterations": max_iterations, "axes": axes}
            shared |= {"device": device, "dtype": dtype, "memory": memory}
            self.core = Deconvolver(core_kernel(self.psf), noise=self._sensor.noise, **shared)
            self._strength, self._signed = None, True

    @property
    def ndim(self) -> int:
        """The axes of one image: 2, or 3 for a kernel that deconvolves volumes."""
        return len(self.psf.support)

    def forward(self, images: Any) -> Any:
        """The corrected images alone. What `solve` would report is issued as warnings."""
        if torch.compiler.is_compiling():  # as a decorator, `disable` would slow every import
            return torch.compiler.disable(self.forward)(images)
        corrected = self._warn_and_correct(images, stacklevel=5)
        # The next layer of a network in half precision takes nothing else.
        is_half = isinstance(images, Tensor) and images.dtype in (torch.float16, torch.bfloat16)
        return corrected.to(images.dtype) if is_half and self._dtype is None else corrected

    def solve(self, images: Any) -> Deconvolution:
        """Deconvolve an array or tensor of shape (..., H, W), or (..., D, H, W) for volumes."""
        given = unwrap(images, "images")
        solver, (images, axes, alpha) = self._for(given), from_picture(given.array)
        colours = as_array(images, "images") if alpha is None else images[..., :alpha]
        result = solver._solve(colours, solver._axes or axes)
        if (core := getattr(self, "core", None)) is not None:
            result = in_turn(result, core._solve(result.images, solver._axes or axes))
        if mismatch := size_mismatch(self.psf, given.pixel_size):
            result.warnings.append(mismatch)
        if alpha is None:
            return replace(result, images=given.wrap(result.images))
        return replace(result, images=np.dstack([result.images, images[..., alpha]]))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__()  # older pickles were no modules
        for name, value in state.items():
            setattr(self, name, value)

    def _for(self, given: Unwrapped) -> "Deconvolver":
        """With the options in the unit and the place of these images, and with their axes."""
        sensor, own = self._sensor.for_images(given), self._additions
        glow = given.in_same_unit(own.background, "background")
        context = as_context(own.context, given)
        is_same = sensor is self._sensor and glow is own.background and context is own.context
        if is_same and not given.axes:
            return self
        solver = copy.copy(self)
        solver._sensor, solver._axes = sensor, self._axes or given.axes
        solver._additions = replace(own, background=glow, context=context)
        return solver

    def _warn_and_correct(self, images: Any, stacklevel: int) -> Any:
        if is_dask_array((given := unwrap(images, "images")).array):
            solver = self._for(given)
            layout = self._layout(given.array.shape, solver._axes)
            maps = maps_of(solver._sensor, solver._additions)
            lazy = deconvolve_lazily(solver._correct, given.array, layout, maps, self._dtype)
            images, mismatch = given.wrap(lazy), size_mismatch(self.psf, given.pixel_size)
            messages = [mismatch] if mismatch else []
        else:
            images, messages = self._correct(images)
        for message in messages:
            warnings.warn(message, SemiblindWarning, stacklevel=stacklevel)
        return images

    def _correct(self, images: Any) -> tuple[Any, list[str]]:
        result = self.solve(images)
        if getattr(self, "core", self)._strength is None and result.regularization.any():
            return result.images, [*result.warnings, REGULARISED]
        return result.images, result.warnings

    def _solve(self, given: Any, axes: str | None) -> Deconvolution:
        if any(map(is_transformed, (given, *self.psf.parameters(), *self.psf.buffers()))):
            raise InputError(_NO_TRANSFORMS)
        layout = self._layout(given.shape, axes)
        images, is_tensor = layout.arrange(given), isinstance(given, Tensor)
        leading, shape = images.shape[: -layout.ndim], images.shape[-layout.ndim :]
        device = choose_device(self._device, images, self._dtype)
        dtype = choose_dtype(self._dtype, images, device)
        home = images.device if is_tensor else torch.device("cpu")
        output = torch.empty(images.shape, dtype=dtype, device=home).view(-1, *shape)
        table, converged = np.zeros((len(Checks._fields), len(output))), True
        sensor = layout.arrange_sensor(self._sensor, self._flat, shape)
        alarms, notes = remarks(self.psf, sensor, self._additions, self.boundary, shape)
        if axes is None and (mistake := mistaken_for_volume(self.psf, shape)):
            alarms.append(mistake)
        with (
            _MPS if device.type == "mps" else nullcontext(),
            torch.set_grad_enabled(is_tensor and torch.is_grad_enabled()),
        ):
            for batch in self._batches(images, sensor, layout, output, device):
                output[as_index(batch.rows)] = batch.images.to(home)
                table[:, batch.rows] = batch.checks
                converged &= batch.converged
                alarms += batch.warnings
                notes += batch.notes
        alarms += Checks(*table).alarms(sensor.loss, blame_sign=TOO_MUCH_GLOW not in alarms)
        alarms += [NOT_CONVERGED] * (not converged)
        checks = Checks(*(row.reshape(leading) for row in table))
        return Deconvolution(
            like(layout.restore(output.view(images.shape)).contiguous(), given),
            checks.regularization,
            converged,
            list(dict.fromkeys(alarms)),
            tuple(dict.fromkeys(notes)),
            checks.noise_growth,
            checks.light_change,
            checks.clipped,
        )

    def _batches(
        self, images: Any, sensor: Sensor, layout: Layout, output: Tensor, device: torch.device
    ) -> Iterator[Batch]:
        """Solve the images of each kernel in turn."""
        shape = tuple(output.shape[1:])
        maps = sensor.maps(images.shape, layout.ndim, output.dtype, output.device)
        additions = replace(self._additions, background=layout.arrange(self._additions.background))
        stack = Stack(images.reshape(output.shape), *maps, additions.glow(images.shape, output))
        if additions.context is not None:
            stack = stack._replace(views=context_images(additions.context, images.shape, output))
        numbers = np.broadcast_to(layout.kernels, images.shape[: -layout.ndim]).ravel()
        kernels, restorers = self._operators(shape, output.dtype, device)

        def restorer(number: int, shape: tuple[int, ...]) -> Restorer:
            if (number, shape) not in restorers:
                restorers[number, shape] = self._restorer(kernels[number], shape, sensor)
            return restorers[number, shape]

        for number, kernel in enumerate(kernels):
            room, whole = budget(self._memory, device), sensor.flat is not None
            make = partial(restorer, number)
            if additions.needs_whole_frames(self.psf):
                stack = stack._replace(adjust=partial(additions.adjust, self.psf, kernel))
                whole = True
            plan = make_plan(make, kernel, shape, self.boundary, room, whole_planes=whole)
            yield from plan.run(stack, np.flatnonzero(numbers == number).tolist(), output.device)

    def _layout(self, shape: tuple[int, ...], axes: str | None) -> Layout:
        layout = find_layout(tuple(shape), axes, self.psf.support, kernels_in(self.psf))
        check_pixels([shape[axis] for axis in layout.order[-layout.ndim :]], "An image")
        return layout

    def _operators(
        self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
    ) -> tuple[Tensor, dict[object, Restorer]]:
        """The kernels along one axis, and the last call's restorers if nothing has changed."""
        state = state_of(self.psf)
        key = shape, dtype, device, self.boundary, state
        if state is not None and (cache := self._cache) is not None and cache[0] == key:
            return cache[1:3]
        kernels = reaching_kernel(
            self.psf, shape, self.boundary, torch.empty(0, dtype=dtype, device=device)
        )
        if kernels.ndim > len(shape):
            kernels = kernels / kernels.sum(tuple(range(-len(shape), 0)), keepdim=True)
        # Holding the buffers keeps their ids from being used again.
        cache = key, kernels.reshape(-1, *kernels.shape[-len(shape) :]), {}, [*self.psf.buffers()]
        self._cache = None if state is None else cache
        return cache[1:3]

    def _restorer(self, kernel: Tensor, shape: tuple[int, ...], sensor: Sensor) -> Restorer:
        margin = self._has_margin and self.boundary == "reflect" and self._strength != 0
        blur, with_margin = make_blurs(self.psf, kernel, shape, self.boundary, margin=margin)
        settings = self._strength, self._tolerance, self._max_iterations, self._signed
        return Restorer(blur, sensor, *settings, with_margin)


@with_options_of(Deconvolver)
def deconvolve(images: Any, psf: Any, **options: Any) -> Any:
    """Remove a PSF from images: the nonnegative z for which psf ∗ z best fits each of them.

    The result is differentiable in a tensor of images and in the PSF's parameters.

    Args:
        images: (..., H, W), or (..., D, H, W) for a 3-D kernel: a NumPy, torch or Dask array, a
            PIL image, or an object such as a SunPy Map or a DataArray. A last axis of 3 or 4
            holds colours.
        psf: A PSF, a fit, or a kernel with its centre at n // 2.
        **options: Those of `Deconvolver`.

    Returns:
        Floats of the same kind, shape and units. A Dask array gives a lazy one, and a PIL image a
        NumPy array.

    Example:
        >>> from semiblind import simulate_transit
        >>> transit = simulate_transit(64)
        >>> clean = deconvolve(transit.frames, transit.psf)
        >>> np.allclose(clean, transit.scene, atol=1e-4)
        True
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(deconvolve)(images, psf, **options)
    return Deconvolver(psf, **options)._warn_and_correct(images, stacklevel=3)


_NO_TRANSFORMS = (
    "deconvolve cannot run under torch.func's grad or vmap, as its steps depend on the values. "
    "It takes batches of images and of kernels itself, and works with backward and autograd.grad."
)
