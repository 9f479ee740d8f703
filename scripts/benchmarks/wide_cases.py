"""Blurred scenes with known truth, as users bring them: cropped, resampled, compressed and so on.

The constants of `semiblind.imaging.deconvolution` were chosen on `TUNING`. Quote `JUDGING` only.
"""

import io
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage, signal, special
from skimage import color, transform
from skimage import data as samples

from semiblind.io import read_image

SIDE = 128
FLAWS = ("clean", "noisy", "cropped", "resampled", "compressed", "too wide", "too narrow")
Scenes = Mapping[str, Callable[[Path], np.ndarray]]


class Case(NamedTuple):
    """A frame, the kernel that the user believes in, and the truth."""

    scene: str
    flaw: str
    shape: str
    frame: np.ndarray
    kernel: np.ndarray
    truth: np.ndarray

    def error(self, image: np.ndarray) -> float:
        """The rms error over the truth's rms."""
        return float(np.linalg.norm(image - self.truth) / np.linalg.norm(self.truth))


def _plane(image: np.ndarray, binning: int = 1) -> np.ndarray:
    """The middle of an image, gray and binned."""
    gray = color.rgb2gray(image) if image.ndim == 3 else np.nan_to_num(image.astype(float))
    binned = transform.downscale_local_mean(gray.clip(0), binning)
    return binned[tuple(slice(max(n - 160, 0) // 2, (n + 160) // 2) for n in binned.shape)]


def _sample(name: str, binning: int = 1) -> Callable[[Path], np.ndarray]:
    return lambda _: _plane(getattr(samples, name)(), binning)


def _file(name: str, binning: int = 1) -> Callable[[Path], np.ndarray]:
    return lambda data: _plane(read_image(data / name).data, binning)


def stars(seed: int, count: int, width: float, sky: float) -> np.ndarray:
    """Stars of very unequal brightness."""
    rng, field = np.random.default_rng(seed), np.zeros((160, 160))
    field[tuple(rng.integers(0, 160, (2, count)))] = rng.pareto(1.5, count) + 0.3
    field = ndimage.gaussian_filter(field, width)
    return field + sky * field.max()


def balls(seed: int, shape: tuple[int, ...], count: int, *, hollow: bool = False) -> np.ndarray:
    """Nuclei or, if `hollow`, membranes, on a black background."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        offsets = np.indices(shape).T - rng.uniform(0, shape)
        depth = rng.uniform(3, 7) - np.linalg.norm(offsets, axis=-1).T
        scene += rng.uniform(0.3, 1) * ((depth > 0) & (depth < (1.5 if hollow else np.inf)))
    return scene


TUNING: Scenes = {
    "camera": _sample("camera", 3),
    "coffee": _sample("coffee", 2),
    "gravel": _sample("gravel"),
    "clock": _sample("clock"),
    "sun, XRT": _file("solar/xrt_venus_20120605_215839.fits", 2),
    "tissue": _sample("immunohistochemistry", 2),
    "nuclei": lambda _: balls(0, (160, 160), 50),
    "stars, M13": _file("formats/fits/m13.fits"),
    "stars, points": lambda _: stars(0, 80, 0.5, 0.002),
    "volume, nuclei": lambda _: balls(1, (32, 48, 48), 24),
}
JUDGING: Scenes = {
    "astronaut": _sample("astronaut", 3),
    "cat": _sample("chelsea"),
    "coins": _sample("coins", 2),
    "moon": _sample("moon", 2),
    "rocket": _sample("rocket", 2),
    "text": _sample("text"),
    "sun, AIA disk": _file("formats/fits/aia_171_fulldisk.fits"),
    "sun, AIA loops": _file("formats/fits/aia_rice_blank.fits", 3),
    "cell": _sample("cell", 3),
    "retina": _sample("retina", 4),
    "membranes": lambda _: balls(2, (160, 160), 60, hollow=True),
    "stars, Hubble": _sample("hubble_deep_field", 2),
    "stars, sparse": lambda _: stars(1, 40, 0.8, 0),
    "volume, bars": lambda data: read_image(data / "formats/microscopy/bars_actual.tif").data,
    "volume, membranes": lambda _: balls(3, (32, 48, 48), 20, hollow=True),
}

# Each takes offsets from the centre, in pixels.
_SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "Gaussian 1": lambda y, x: np.exp(-(x**2 + y**2) / 2),
    "Airy": lambda y, x: (special.j1(r := 0.9 * np.hypot(x, y) + 1e-9) / r) ** 2,
    "Gaussian 2.5": lambda y, x: np.exp(-(x**2 + y**2) / 12.5),
    "defocus": lambda y, x: (3.5 - np.hypot(x, y)).clip(0, 1),
    "Moffat": lambda y, x: (1 + (x**2 + y**2) / 6) ** -2.5,
    "Gaussian 1.5": lambda y, x: np.exp(-(x**2 + y**2) / 4.5),
    "motion": lambda y, x: np.exp(-2 * (y - x / 2) ** 2) * (4 - np.abs(x)).clip(0, 1),
    "oblong": lambda y, x: np.exp(-(x**2) / 8 - y**2 / 2),
}


def make_kernel(shape: str, scale: float = 1.0) -> np.ndarray:
    """A kernel by its name, stretched by `scale`."""
    if shape == "3-D":
        z, y, x = np.mgrid[-9:10, -5:6, -5:6] / scale
        kernel = np.exp(-(z**2) / 12.5 - (x**2 + y**2) / 2.9)
    else:
        kernel = _SHAPES[shape](*np.mgrid[-12:13, -12:13] / scale)
    return kernel / kernel.sum()


def spoil(name: str, scene: np.ndarray, shape: str, flaw: str, rng: np.random.Generator) -> Case:
    """Blur a scene and give the frame a flaw. But for a crop, the scene mirrors at the edges."""
    kernel = make_kernel(shape)
    window = tuple(slice(n // 10, min(n - n // 10, n // 10 + SIDE)) for n in scene.shape)
    if scene.ndim == 3:
        window = (slice(8, -8), *window[1:])
    scene = scene / scene[window].max()
    truth = scene[window]
    source = scene if flaw == "cropped" else truth
    padded = np.pad(source, [(n // 2,) * 2 for n in kernel.shape], "symmetric")
    frame = signal.fftconvolve(padded, kernel, "valid").clip(0)
    frame = frame[window] if flaw == "cropped" else frame
    peak = frame.max()
    if flaw == "noisy":
        frame = rng.poisson(frame / peak * 300) * peak / 300
    frame = frame + rng.normal(0, peak * (0.001 if flaw == "clean" else 0.005), frame.shape)
    if flaw == "resampled":
        order = rng.choice([1, 3])
        frame, truth = (ndimage.shift(x, 0.5, order=order, mode="reflect") for x in (frame, truth))
    if flaw == "compressed":
        frame = _through_jpeg(frame / peak) * peak
    believed = make_kernel(shape, {"too wide": 1.1, "too narrow": 0.9}.get(flaw, 1))
    return Case(name, flaw, shape, frame.astype("f4"), believed, truth)


def _through_jpeg(frame: np.ndarray) -> np.ndarray:
    levels, file = (255 * frame.clip(0, 1)).round().astype("u1"), io.BytesIO()
    Image.fromarray(levels.reshape(-1, frame.shape[-1])).save(file, "JPEG", quality=75)
    return np.asarray(Image.open(file)).reshape(frame.shape) / 255


def cases(scenes: Scenes, data: Path) -> Iterator[Case]:
    """Each scene with each flaw. The kernels take turns."""
    shapes = list(_SHAPES)
    for row, (name, load) in enumerate(scenes.items()):
        scene, rng = load(data), np.random.default_rng(zlib.crc32(name.encode()))
        for column, flaw in enumerate(FLAWS):
            shape = "3-D" if scene.ndim == 3 else shapes[(row + 3 * column) % len(shapes)]
            yield spoil(name, scene, shape, flaw, rng)
