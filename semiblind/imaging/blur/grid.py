"""The FFT grid on which a convolution with a given boundary is circular.

A convolution is crop ∘ circulant ∘ extend, where `extend` continues the image as the boundary says.
Its adjoint is fold ∘ circulantᴴ ∘ pad. The axes are transformed one at a time, and each is extended
only just before its turn, so that no transform is spent on rows of padding.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from semiblind._errors import check_choice
from semiblind.imaging.psf import BOUNDARIES, Boundary

_STRIP = 1 << 17  # complex numbers that a CPU keeps in its cache


class Grid:
    """Transforms images of one shape to and from the spectrum in which a kernel multiplies them.

    Args:
        shape: The shape of an image. Leading axes beyond these are a batch.
        support: The shape of the kernel.
        boundary: How the scene goes on past the edge.
        whole_period: Under a periodic or reflecting boundary, use one whole period of the scene
            even where a margin of the kernel's width would be faster. Dividing by the transfer
            function is then an exact inverse (with reflection, for a mirror-symmetric kernel).

    Attributes:
        size: The shape of the grid.
    """

    def __init__(
        self,
        shape: Sequence[int],
        support: Sequence[int],
        boundary: Boundary,
        *,
        whole_period: bool = False,
    ) -> None:
        check_choice("boundary", boundary, BOUNDARIES)
        self.shape, self.support, self.boundary = tuple(shape), tuple(support), boundary
        self._axes = [
            _Axis(dim, length, _size(length, width, boundary, whole_period), boundary)
            for dim, (length, width) in enumerate(zip(shape, support, strict=True), -len(shape))
        ]
        self.size = tuple(axis.size for axis in self._axes)
        self._dims = tuple(axis.dim for axis in self._axes)

    @property
    def is_whole_period(self) -> bool:
        """Whether the grid holds exactly one period of the continued scene."""
        return all(axis.size == _period(axis.length, self.boundary) for axis in self._axes)

    @property
    def is_fast(self) -> bool:
        """Whether no axis has a length with a large prime factor."""
        return all(fast_size(size) == size for size in self.size)

    def transfer(self, kernel: Tensor) -> Tensor:
        """The transfer function of a kernel whose centre is at n // 2."""
        for axis in self._axes:
            kernel = axis.wrap(kernel)
        return self._transform(kernel, extend=False)

    def kernel(self, transfer: Tensor, shape: Sequence[int]) -> Tensor:
        """The middle of a transfer function's kernel, in a `shape` no larger than the grid."""
        kernel = transfer
        for axis, width in zip(self._axes, shape, strict=True):
            back = torch.fft.irfft if axis.dim == -1 else torch.fft.ifft
            kernel = back(kernel, axis.size, axis.dim)
            before = kernel.narrow(axis.dim, axis.size - width // 2, width // 2)
            kernel = torch.cat([before, kernel.narrow(axis.dim, 0, width - width // 2)], axis.dim)
        return kernel

    def spectrum(self, images: Tensor, *, adjoint: bool = False) -> Tensor:
        """Extend and transform. With `adjoint`, pad with zeros instead."""
        return self._transform(images, extend=not adjoint)

    def image(self, spectrum: Tensor, *, adjoint: bool = False) -> Tensor:
        """Transform back and crop. With `adjoint`, fold the margins in instead."""
        if self.size == self.shape:
            return torch.fft.irfftn(spectrum, self.size, self._dims)
        return self._rows_back(self._columns_back(spectrum, fold=adjoint), fold=adjoint)

    def image_rows(self, spectrum: Tensor, rows: Tensor) -> Tensor:
        """Some rows of a 2-D `image`, for about half the work if they are few."""
        spectrum = torch.fft.ifft(spectrum, dim=-2)[..., rows, :]
        return torch.fft.irfft(spectrum, self.size[-1])[..., : self.shape[-1]]

    def convolve(self, images: Tensor, transfer: Tensor) -> Tensor:
        """Apply a transfer function."""
        return self._filter(images, transfer, extend=True, fold=False)

    def correlate(self, images: Tensor, transfer: Tensor) -> Tensor:
        """The adjoint of `convolve`."""
        return self._filter(images, transfer.conj(), extend=False, fold=True)

    def smooth(self, images: Tensor, gain: Tensor) -> Tensor:
        """Apply a real, even transfer function so that the operator is symmetric, as CG needs."""
        mirrored = self.boundary == "reflect" and self.is_whole_period
        result = self._filter(images, gain, extend=mirrored, fold=mirrored)
        return result / 2 ** len(self.shape) if mirrored else result

    def cross_spectrum(self, images: Tensor, others: Tensor) -> Tensor:
        """The C for which ⟨others, convolve(images, H)⟩ = Re Σ C H, over one leading axis."""
        cross = self.spectrum(images[0]) * self.spectrum(others[0], adjoint=True).conj()
        for image, other in zip(images[1:], others[1:], strict=True):
            cross += self.spectrum(image) * self.spectrum(other, adjoint=True).conj()
        cross[..., 1 : (self.size[-1] + 1) // 2] *= 2  # the half that a real FFT leaves out
        return cross / math.prod(self.size)

    def _filter(self, images: Tensor, gain: Tensor, *, extend: bool, fold: bool) -> Tensor:
        """Transform, multiply and go back: on a CPU, a large padded grid goes in strips."""
        height = math.prod(images.shape[: -len(self.shape)]) * math.prod(self.size[:-1])
        is_large = self.size != self.shape and height * gain.shape[-1] > 8 * _STRIP
        if not (is_large and images.is_cpu) or images.requires_grad or gain.requires_grad:
            return self.image(_multiply(self._transform(images, extend=extend), gain), adjoint=fold)
        rows, width = self._rows(images, extend=extend), max(_STRIP // height, 16)
        for strip, factor in zip(rows.split(width, -1), gain.split(width, -1), strict=True):
            spectrum = self._columns(strip, extend=extend).mul_(factor)
            strip.copy_(self._columns_back(spectrum, fold=fold))
        return self._rows_back(rows, fold=fold)

    def _transform(self, values: Tensor, *, extend: bool) -> Tensor:
        if self.size == self.shape:
            return torch.fft.rfftn(values, dim=self._dims)
        return self._columns(self._rows(values, extend=extend), extend=extend)

    def _rows(self, values: Tensor, *, extend: bool) -> Tensor:
        last = self._axes[-1]
        return torch.fft.rfft(last.extend(values) if extend else values, last.size)

    def _columns(self, values: Tensor, *, extend: bool) -> Tensor:
        for axis in reversed(self._axes[:-1]):
            values = torch.fft.fft(axis.extend(values) if extend else values, axis.size, axis.dim)
        return values

    def _columns_back(self, spectrum: Tensor, *, fold: bool) -> Tensor:
        for axis in self._axes[:-1]:
            spectrum = axis.shrink(torch.fft.ifft(spectrum, dim=axis.dim), fold=fold)
        return spectrum

    def _rows_back(self, spectrum: Tensor, *, fold: bool) -> Tensor:
        last = self._axes[-1]
        return last.shrink(torch.fft.irfft(spectrum, last.size), fold=fold)


@dataclass(frozen=True)
class _Axis:
    """One axis of the grid: the image, then what follows it, then what precedes it."""

    dim: int
    length: int
    size: int
    boundary: Boundary

    def extend(self, x: Tensor) -> Tensor:
        if self.boundary == "zero" or self.size == self.length:
            return x  # the FFT pads with zeros
        after, before = (self._turn(x.narrow(self.dim, *span)) for span in self._sources())
        gap = list(x.shape)
        gap[self.dim] = self.size - self.length - after.shape[self.dim] - before.shape[self.dim]
        return torch.cat([x, after, x.new_zeros(gap), before], self.dim)

    def shrink(self, x: Tensor, *, fold: bool) -> Tensor:
        """Crop to the image. With `fold`, this is the adjoint of `extend`."""
        image = x.narrow(self.dim, 0, self.length)
        if not fold or self.boundary == "zero" or self.size == self.length:
            return image
        image = image.clone()
        after, before = self._sources()
        for (start, count), origin in ((after, self.length), (before, self.size - before[1])):
            image.narrow(self.dim, start, count).add_(self._turn(x.narrow(self.dim, origin, count)))
        return image

    def wrap(self, kernel: Tensor) -> Tensor:
        """Move a kernel's centre to index 0. What cannot reach any pixel is dropped, or wraps."""
        shape = list(kernel.shape)
        width, shape[self.dim] = shape[self.dim], self.size
        wrapped = kernel.new_zeros(shape)
        for source, target, count in self._runs(width):
            wrapped.narrow(self.dim, target, count).add_(kernel.narrow(self.dim, source, count))
        return wrapped

    def _runs(self, width: int) -> list[tuple[int, int, int]]:
        """The kernel in pieces that lie whole on the grid: (index in it, on the grid, length)."""
        centre, reach = width // 2, self.length - 1 if self.boundary == "zero" else width
        source, stop = max(centre - reach, 0), min(centre + reach + 1, width)
        runs = []
        while source < stop:
            target = (source - centre) % self.size
            runs.append((source, target, min(stop - source, self.size - target)))
            source += runs[-1][2]
        return runs

    def _sources(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The (start, length) of the parts of the image that are copied after it and before it."""
        margin = self.size - self.length
        after, before = min(margin - margin // 2, self.length), min(margin // 2, self.length)
        if self.boundary == "reflect":
            return (self.length - after, after), (0, before)
        return (0, after), (self.length - before, before)

    def _turn(self, x: Tensor) -> Tensor:
        return x.flip(self.dim) if self.boundary == "reflect" else x


def _size(length: int, width: int, boundary: Boundary, whole_period: bool) -> int:
    period = _period(length, boundary)
    if period is None:
        return fast_size(length + min(width // 2, length - 1))
    if whole_period or width // 2 > length:
        return period
    padded = fast_size(length + 2 * (width // 2))
    # An FFT whose length has a large prime factor is worth avoiding even by a longer one.
    return padded if padded < period * (1 if fast_size(period) == period else 1.6) else period


def _period(length: int, boundary: Boundary) -> int | None:
    return {"periodic": length, "reflect": 2 * length, "zero": None}[boundary]


def fast_size(length: int) -> int:
    """The least even length from this one on with no prime factor above 7.

    >>> fast_size(1021), fast_size(67)
    (1024, 70)
    """
    size = length + length % 2
    while length > 1 and math.gcd(size, 210**32) != size:
        size += 2
    return size if length > 1 else 1


def _multiply(spectrum: Tensor, factor: Tensor) -> Tensor:
    """In place, unless autograd needs the first factor."""
    return spectrum * factor if factor.requires_grad else spectrum.mul_(factor)
