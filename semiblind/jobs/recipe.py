"""What every file of a run has in common: the PSF and the settings."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from semiblind import __version__
from semiblind._arrays import choose_device
from semiblind._errors import InputError, SemiblindWarning
from semiblind.imaging.deconvolution import Deconvolver
from semiblind.imaging.psf import PSF
from semiblind.io.base import Header, pixel_size
from semiblind.io.calibration import read_calibration
from semiblind.io.frames import Frames
from semiblind.io.kernel import read_psf
from semiblind.io.paths import find_images
from semiblind.jobs import resume

_SIZE_TOLERANCE = 0.01  # plate scales differ this much between calibrations of one instrument


@dataclass
class Recipe:
    """How to deconvolve a file. It names files rather than holding them, so it travels lightly.

    Attributes:
        psf_file: A PSF's JSON file, or an image of a kernel.
        options: Keywords of `Deconvolver` that shape the result, with files for `bias` and `valid`.
        rescale: Whether to resample the PSF to each image's pixel size.
        axes, series: As for `read_image`.
        device, memory: As for `Deconvolver`.
    """

    psf_file: Path
    options: Mapping[str, Any]
    rescale: bool = False
    axes: str | None = None
    series: int | str | None = None
    device: str | None = None
    memory: int | None = None
    _latest: tuple[float, dict[str, Any], Deconvolver] | None = field(
        default=None, init=False, repr=False, compare=False
    )

    @cached_property
    def psf(self) -> PSF:
        return read_psf(self.psf_file)

    @cached_property
    def settings(self) -> str:
        """All that shapes a result, with the contents of files in place of their names."""
        choices = {"psf": self.psf_file, "axes": self.axes, "series": self.series, **self.options}
        return f"{__version__} {self.rescale} {_spell(choices, resume.of_contents)}"

    def __str__(self) -> str:
        choices = {"psf": self.psf_file, **self.options}
        return _spell(choices, lambda path: path.name) + " rescale" * self.rescale

    def check(self, *, here: bool) -> None:
        """Raise what every file would. The device is checked only if the work is done `here`."""
        numbers = {k: v for k, v in self.options.items() if not isinstance(v, Path | list)}
        Deconvolver(self.psf, **numbers)
        if here:
            choose_device(self.device)
        self.settings  # noqa: B018 (reads each calibration file)

    def deconvolver(self, header: Header, frames: Frames) -> Deconvolver:
        """The solver for an image: that of the one before if it fits, with its cached operator."""
        factor = self._scale_factor(header)
        keywords = read_calibration(self.options, frames.shape, header)
        bias = np.squeeze(keywords.get("bias", 0))
        if bias.ndim > len(frames.shape):
            raise InputError(
                f"The dark frame {self.options['bias']} is a stack of shape {bias.shape}; give its "
                f"mean or median."
            )
        if not (self._latest and self._latest[0] == factor and _same(self._latest[1], keywords)):
            psf = self.psf if factor == 1 else self.psf.rescaled(factor)
            solver = Deconvolver(psf, device=self.device, memory=self.memory, **keywords)
            self._latest = factor, keywords, solver
        return self._latest[2]

    def _scale_factor(self, header: Header) -> float:
        ours, theirs = self.psf.pixel_size and pixel_size(*self.psf.pixel_size), header.pixel_size
        if not (ours and theirs):
            if self.rescale:
                lacking = "the image" if ours else self.psf_file.name
                raise InputError(f"--rescale needs two pixel sizes, but {lacking} gives none.")
            return 1
        sizes = (
            f"The PSF's pixels are {ours[0]:.4g} {ours[1]} wide and the image's "
            f"{theirs[0]:.4g} {theirs[1]}"
        )
        if ours[1] != theirs[1]:
            problem = f"{sizes}, which cannot be compared; check that the PSF is this instrument's."
            if self.rescale:
                raise InputError(problem)
        elif math.isclose(ours[0], theirs[0], rel_tol=_SIZE_TOLERANCE):
            return 1
        elif self.rescale:
            return ours[0] / theirs[0]
        else:
            problem = f"{sizes}; use --rescale to resample the PSF."
        warnings.warn(problem, SemiblindWarning, stacklevel=2)
        return 1


def _spell(choices: Mapping[str, Any], spell_file: Callable[[Path], str]) -> str:
    def spell(value: Any) -> str:
        if isinstance(value, Path):
            return "+".join(map(spell_file, find_images([value])))
        return "+".join(map(spell, value)) if isinstance(value, list) else str(value)

    return " ".join(f"{name}={spell(value)}" for name, value in choices.items())


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return all(np.array_equal(first[name], second[name]) for name in first)
