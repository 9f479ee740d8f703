import numpy as np
import pytest
import torch
from scipy import ndimage

from semiblind import InputError, estimate_psf, simulate_transit
from semiblind.imaging.occulters.search import find_occulters
from tests.imaging.reference import blur, power_law

Y, X = np.indices((120, 150))
FIELD = 100 * (1 + 0.3 * np.sin(X / 20))
SUN = 100.0 * (np.hypot(X - 60, Y - 60) < 45)


def search(scene, softness=0):
    frame = blur(ndimage.gaussian_filter(scene, softness), power_law((240, 300)), "reflect")
    frame += np.random.default_rng(0).normal(0, 0.5, frame.shape)
    return find_occulters(torch.tensor(frame)[None])[0].numpy()


@pytest.mark.parametrize(
    ("light", "occulter"),
    [
        (FIELD, np.hypot(X - 70, Y - 50) < 20),
        (FIELD, np.hypot(X - 8, Y - 60) < 35),
        (FIELD, np.hypot(X - 5, Y - 5) < 50),
        (FIELD, (abs(X - 75 + 0.2 * (Y - 60)) < 28) & (abs(Y - 60 - 0.2 * (X - 75)) < 28)),
        (FIELD, np.hypot(X % 30 - 15, Y % 30 - 15) < 8),
        (SUN, np.hypot(X - 95, Y - 60) < 24),
    ],
    ids=["disk", "cut by an edge", "cut by a corner", "tilted square", "grid", "on the limb"],
)
def test_most_of_each_occulter_is_found_with_a_margin(light, occulter):
    mask = search(light * ~occulter)
    assert not (ndimage.binary_dilation(mask) & ~occulter).any()
    assert mask.sum() > 0.45 * occulter.sum()
    assert ndimage.label(mask)[1] == ndimage.label(occulter)[1]


def test_a_soft_edge_gets_a_wider_margin():
    scene = FIELD * (np.hypot(X - 70, Y - 60) > 35)
    mask = search(scene, softness=2)
    assert mask.sum() > 2000
    assert ndimage.gaussian_filter(scene, 2)[mask].max() < 1.5


@pytest.mark.parametrize(
    "scene",
    [
        SUN,
        FIELD,
        FIELD * (np.hypot(X - 75, Y - 60) < 72),
        FIELD * (np.hypot(X - 400, Y - 400) < 490),
        FIELD * (X < 100),
        FIELD * (1 - 0.4 * (np.hypot(X - 70, Y - 50) < 20)),
    ],
    ids=["sky around", "no sky", "four corners", "one corner", "one side", "a gray spot"],
)
def test_dark_sky_is_not_an_occulter(scene):
    with pytest.raises(InputError, match="No occulter"):
        search(scene)


def test_each_frame_gets_its_own_mask():
    transit = simulate_transit(128, noise=0.1, boundary="periodic")
    fit = estimate_psf(transit.frames, "auto", boundary="periodic", dtype="float32")
    assert fit.dark.any(axis=(1, 2)).all()
    assert not (fit.dark & ~transit.dark).any()
    assert abs(fit.psf.alpha - transit.psf.alpha) < 3 * fit.stderr["alpha"]
