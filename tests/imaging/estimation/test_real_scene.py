"""The paper's case on a real image of the Sun, blurred by SciPy."""

import numpy as np
import pytest

from scripts.benchmarks.counting import FFTCount
from semiblind import deconvolve, estimate_psf
from semiblind.io import read_image
from tests.imaging.reference import blur, l1, power_law, support


@pytest.fixture(scope="module")
def transit(data):
    sun = read_image(data / "solar" / "swap_lv1_20120101_001607.fits").data.astype(float).clip(0)
    y, x = np.indices((256, 256))
    dark = np.stack(
        [np.hypot(x - cx, y - cy) < 21 for cx, cy in ((80, 175), (130, 135), (180, 100))]
    )
    return sun.reshape(256, 4, 256, 4).mean((1, 3)) * ~dark, dark


@pytest.mark.parametrize(
    ("boundary", "dtype", "limit"),
    [
        ("periodic", "float64", 1e-5),
        ("periodic", "float32", 1e-4),
        ("reflect", "float32", 1e-4),
        ("zero", "float32", 1e-3),
        ("zero", "float64", 1e-3),
    ],
)
def test_without_noise(transit, boundary, dtype, limit):
    (scene, dark), kernel = transit, power_law(support((256, 256), boundary))
    with FFTCount(256**2) as ffts:
        fit = estimate_psf(blur(scene, kernel, boundary), dark, boundary=boundary, dtype=dtype)
    assert fit.converged
    assert l1(fit.psf, kernel) < limit
    assert boundary != "periodic" or ffts.count <= 500


@pytest.mark.parametrize("boundary", ["periodic", "zero"])
def test_with_noise(transit, boundary, rng):
    (scene, dark), kernel = transit, power_law(support((256, 256), boundary))
    frames = rng.normal(blur(scene, kernel, boundary), 0.05).astype("f4")
    fit, best = (
        estimate_psf(frames, dark, boundary=boundary),
        deconvolve(frames, kernel, boundary=boundary),
    )
    assert np.linalg.norm(fit.images - scene) < 2 * np.linalg.norm(best - scene)
    assert boundary != "periodic" or l1(fit.psf, kernel) < 0.004
