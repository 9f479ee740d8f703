"""What every file of a run has in common: the PSF and the settings."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from semiblind import __version__
from semiblind._arrays import choose_device
from semiblind._errors import InputError, SemiblindWarning
from semiblind.imaging.deconvolution import Deconvolver, size_ratio
from semiblind.imaging.psf import PSF, with_scaled_axes
from semiblind.io.base import Header, Index
from semiblind.io.calibration import read_calibration
from semiblind.io.context import place_context, reference_pixel
from semiblind.io.frames import Frames
from semiblind.io.image import Image, read_image
from semiblind.io.kernel import Kernels, read_kernels
from semiblind.io.names import short_name
from semiblind.io.paths import find_images
from semiblind.jobs import resume

_EXTENTS = {"X": "wide", "Y": "high", "Z": "deep"}


@dataclass
class Recipe:
    """How to deconvolve a file. It holds only the names of files, so it is cheap to send.

    Attributes:
        psf_file: A PSF's JSON file, or an image of a kernel.
        options: Keywords of `Deconvolver` that shape the result, with files in place of arrays.
        rescale: Whether to resample the PSF to each image's pixel size.
        paired: Each input's own `background`, `dose` and `context`, where it has them.
        axes, series: As for `read_image`.
        device, memory: As for `Deconvolver`.
    """

    psf_file: Path
    options: Mapping[str, Any]
    rescale: bool = False
    paired: Mapping[Path, Mapping[str, Any]] = field(default_factory=dict)
    axes: str | None = None
    series: int | str | None = None
    device: str | None = None
    memory: int | None = None
    _latest: tuple[list[float], dict[str, Any], list[Deconvolver]] | None = field(
        default=None, init=False, repr=False, compare=False
    )
    _digests: dict[Path, str] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def kernels(self) -> Kernels:
        return read_kernels(self.psf_file, bead=self.options.get("bead", False))

    def settings(self, source: Path) -> str:
        """All that shapes an input's result, with the contents of files in place of their names."""
        return f"{self._shared_settings} {_spell(self._own(source), self._digest)}".rstrip()

    def describe(self, source: Path) -> str:
        """The same in short, for an output's provenance."""
        choices = {"psf": self.psf_file, **self.options, **self._own(source)}
        return _spell(choices, short_name) + " rescale" * self.rescale

    def check(self, *, here: bool) -> None:
        """Raise the errors common to all files. The device is checked only for work done `here`."""
        numbers = {k: v for k, v in self._solver_options.items() if not isinstance(v, Path | list)}
        glows = {(own.get("dose", 1.0), "background" in own) for own in self.paired.values()}
        for dose, has_glow in glows or {(1.0, False)}:
            glow = 0.0 if has_glow else None
            Deconvolver(self.kernels.psfs[0], background=glow, dose=dose, **numbers)
        if here:
            choose_device(self.device)
        for source in self.paired or [self.psf_file]:
            self.settings(source)  # reads each calibration file

    def deconvolvers(
        self, header: Header, frames: Frames, psfs: list[PSF], source: Path
    ) -> Callable[[int, Sequence[Index]], Deconvolver]:
        """Gives the solver for a PSF, by its number, and for the frames at some indices."""
        factors = self._scale_factors(header, "ZYX"[-len(frames.shape) :])
        keywords = read_calibration(self._solver_options, frames.shape, header)
        keywords |= self._additions(header, source, factors[-1], psfs[0])
        glow = _read_glow(path, frames) if (path := self._own(source).get("background")) else None

        def make(psf: PSF, glow: Any) -> Deconvolver:
            common = {"device": self.device, "memory": self.memory, "background": glow, **keywords}
            axes = "Q" + "ZYX"[-len(frames.shape) :]
            return Deconvolver(with_scaled_axes(psf, factors), axes=axes, **common)

        if glow is not None and glow.ndim > 2:
            return lambda number, indices: make(psfs[number], _frames_at(glow, indices))
        # Those of the image before are kept if they fit, with their operators.
        key = keywords | {"background": glow}
        if not (self._latest and self._latest[0] == factors and _same(self._latest[1], key)):
            self._latest = factors, key, [make(psf, glow) for psf in psfs]
        solvers = self._latest[2]
        return lambda number, _: solvers[number]

    @cached_property
    def _shared_settings(self) -> str:
        choices = {"psf": self.psf_file, "axes": self.axes, "series": self.series, **self.options}
        return f"{__version__} {self.rescale} {_spell(choices, self._digest)}"

    @property
    def _solver_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name != "bead"}

    def _own(self, source: Path) -> Mapping[str, Any]:
        return self.paired.get(source, {})

    def _digest(self, path: Path) -> str:
        if path not in self._digests:
            self._digests[path] = resume.of_contents(path)
        return self._digests[path]

    def _additions(self, header: Header, source: Path, factor: float, psf: PSF) -> dict[str, Any]:
        """The dose, the context and the place on the detector, as `Deconvolver` takes them."""
        found: dict[str, Any] = {"dose": self._own(source).get("dose", 1.0)}
        if path := self._own(source).get("context"):
            found["context"] = place_context([_read_context(path)], [header])
        shape = tuple(header.shape[header.axes.index(axis)] for axis in "YX")
        if (
            psf.detector
            and factor == 1
            and shape != psf.detector.shape
            and "origin" not in self.options
        ):
            ours, theirs = psf.detector.reference, reference_pixel(header)
            if ours and theirs:
                found["origin"] = ours[0] - theirs[0], ours[1] - theirs[1]
        return found

    def _scale_factors(self, header: Header, axes: str) -> list[float]:
        """How many times smaller the image's pixels are than the PSF's, if it is to be rescaled."""
        factors, problems = dict.fromkeys(axes, 1.0), []
        steps = {axis: (self.kernels.steps.get(axis), header.step(axis)) for axis in axes}
        if self.rescale and not any(map(all, steps.values())):
            lacking = "the image" if steps["X"][0] else self.psf_file.name
            raise InputError(f"--rescale needs two pixel sizes, but {lacking} gives none.")
        for axis, (ours, theirs) in reversed(steps.items()):
            if not (ours and theirs):
                if self.rescale:
                    problems.append(f"The {axis} step is not in both files, so it is not rescaled.")
                continue
            if axis == "Y" and steps["Y"] == steps["X"]:
                factors["Y"] = factors["X"]
                continue
            sizes = (
                f"The PSF's pixels are {ours[0]:.4g} {ours[1]} {_EXTENTS[axis]} and the image's "
                f"{theirs[0]:.4g} {theirs[1]}"
            )
            if (ratio := size_ratio(ours, theirs)) is None:
                problems.append(
                    f"{sizes}, which cannot be compared; check that the PSF is this instrument's."
                )
                if self.rescale:
                    raise InputError(problems[-1])
            elif ratio != 1:
                factors[axis] = ratio if self.rescale else 1.0
                problems += [f"{sizes}; use --rescale to resample the PSF."] * (not self.rescale)
        for problem in problems:
            warnings.warn(problem, SemiblindWarning, stacklevel=2)
        return list(factors.values())


def _read_context(path: Path) -> Image:
    image = read_image(path)
    if math.prod(image.data.shape[:-2]) > 1:
        raise InputError(
            f"The context {path} has shape {image.data.shape}; give a file of one frame."
        )
    return image


def _read_glow(path: Path, frames: Frames) -> np.ndarray:
    """One plane for all the frames, or a plane for each in the shape of their stack."""
    glow = read_image(path).data
    count, plane = math.prod(glow.shape[:-2]), glow.shape[-2:]
    if count == 1:
        return glow.reshape(plane)
    if count != len(frames) or plane != frames.shape:
        raise InputError(
            f"The background {path} has shape {glow.shape}, but the image has "
            f"{frames.stack_shape + frames.shape}; give one frame for all, or one for each."
        )
    return glow.reshape(frames.stack_shape + plane)


def _frames_at(stack: np.ndarray, indices: Sequence[Index]) -> np.ndarray:
    return np.stack([stack[tuple(n for n in index if isinstance(n, int))] for index in indices])


def _spell(choices: Mapping[str, Any], spell_file: Callable[[Path], str]) -> str:
    def spell(value: Any) -> str:
        if isinstance(value, Path):
            return "+".join(map(spell_file, find_images([value])))
        return "+".join(map(spell, value)) if isinstance(value, list) else str(value)

    return " ".join(f"{name}={spell(value)}" for name, value in choices.items())


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    same_names = first.keys() == second.keys()
    return same_names and all(np.array_equal(first[name], second[name]) for name in first)
