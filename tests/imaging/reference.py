"""Kernels, blurs and scenes made with NumPy and SciPy alone, to hold the package against."""

from functools import reduce
from types import SimpleNamespace

import numpy as np
from scipy import ndimage, signal

BOUNDARIES = ("periodic", "zero", "reflect")
ALPHA = 0.7
BETA = np.array([2.7, 2.5, 2.3, 2.1, 2.0, 1.9, 1.9, 2.0, 2.2, 2.4, 2.7, 3.0])


def offsets(shape):
    y, x = np.indices(shape)
    return x - shape[1] // 2, y - shape[0] // 2


def power_law(shape, alpha=ALPHA, beta=BETA, *, axis_ratio=1.0, angle=0.0):
    """The product of one power of the radius for each interval."""
    x, y = offsets(shape)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    radius = np.sqrt(along**2 * axis_ratio + across**2 / axis_ratio)
    centre = radius == 0
    edges = np.geomspace(1, np.hypot(*shape) / 2, len(beta) + 1)
    inner, outer = np.r_[1e-9, edges[1:-1]], np.r_[edges[1:-1], np.inf]
    wings = np.ones(shape)
    for exponent, start, low, high in zip(beta, edges, inner, outer, strict=False):
        wings *= (np.clip(radius + centre, low, high) / start) ** -exponent
    wings[centre] = 0
    return alpha * centre + (1 - alpha) * wings / wings.sum()


def moffat(shape, width, power):
    x, y = offsets(shape)
    kernel = (1 + (x**2 + y**2) / width**2) ** -power
    return kernel / kernel.sum()


def blur(images, kernel, boundary):
    images = np.asarray(images, dtype=float)
    if images.ndim > kernel.ndim:
        return np.stack([blur(image, kernel, boundary) for image in images])
    mode = {"periodic": "wrap", "zero": "constant", "reflect": "symmetric"}[boundary]
    padded = np.pad(images, [((n - 1) // 2, n // 2) for n in kernel.shape], mode)
    return signal.fftconvolve(padded, kernel, "valid")


def support(shape, boundary):
    return tuple(shape) if boundary == "periodic" else tuple(2 * n for n in shape)


def transit(shape=(64, 64), *, seed=0, sky=0.0, frames=3):
    """A mottled bright disk on a dark sky, and a smaller dark disk in each frame."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape)
    side = min(shape)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), side / 30)
    disk = np.hypot(x - shape[1] / 2, y - shape[0] / 2) < 0.42 * side
    scene = sky + 30 * disk * np.exp(0.6 * texture / texture.std())
    path = np.linspace((0.27, 0.68), (0.7, 0.42), frames) * shape[::-1]
    dark = np.stack([np.hypot(x - cx, y - cy) < 0.12 * side for cx, cy in path])
    return scene * ~dark, dark


def l1(psf, kernel):
    return np.abs(psf.kernel().detach().numpy() - kernel).sum()


def observe(
    shape=(64, 64), boundary="periodic", *, kernel=None, noise=0.0, seed=0, **scene_options
):
    scene, dark = transit(shape, **scene_options)
    kernel = power_law(support(shape, boundary)) if kernel is None else kernel
    frames = blur(scene, kernel, boundary) + np.random.default_rng(seed).normal(
        0, noise, scene.shape
    )
    return SimpleNamespace(frames=frames, dark=dark, scene=scene, kernel=kernel)


def gaussian(width, axes=2):
    profile = signal.windows.gaussian(2 * int(4 * width) + 3, width)
    return reduce(np.multiply.outer, [profile / profile.sum()] * axes)
