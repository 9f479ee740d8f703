import numpy as np
import pytest
import torch
from scipy import ndimage, special

from semiblind import InputError
from semiblind.imaging.estimation.core import measure_core
from semiblind.imaging.occulters import find_occulters
from semiblind.io import read_image
from semiblind.plots.core import draw_mtf
from semiblind.plots.figure import new_figure

SIZE, FINE = 96, 5
Y, X = (np.indices((SIZE * FINE,) * 2) + 0.5) / FINE - SIZE / 2
U, V = 0.96 * X + 0.28 * Y, 0.96 * Y - 0.28 * X
DEPTHS = {
    "disk": 27 - np.hypot(X - 1.3, Y + 2.1),
    "cut disk": 40 - np.hypot(X - 40, Y),
    "slanted edge": 0.05 * X - Y,
    "upright edge": X - 0.4,
    "square": 29 - np.maximum(abs(U), abs(V)),
    "bar": 14 - abs(U),
    "stops": 13 - np.hypot(X % 48 - 24, Y % 48 - 24),
}


def binned(fine):
    return fine.reshape(SIZE, FINE, SIZE, FINE).mean((1, 3))


def expose(shape, fwhm):
    """The mean frame, with a fifth of the light in a wide halo, and a mask clear of the core."""
    scene = 3000 * (1 + 0.3 * np.sin(X / 17 + Y / 23)) * (DEPTHS[shape] < 0)
    clear = binned(ndimage.gaussian_filter(scene, FINE * fwhm / 2.3548, mode="nearest"))
    frame = 0.8 * clear + 0.2 * ndimage.gaussian_filter(clear, 15)
    return frame, binned(DEPTHS[shape]) > 1.5 * fwhm + 1


def measure(*arrays):
    return measure_core(*(torch.tensor(np.array(array, ndmin=3)) for array in arrays))


@pytest.mark.parametrize("shape", DEPTHS)
@pytest.mark.parametrize("fwhm", [1.5, 6])
def test_the_width_is_that_of_the_optics_before_the_pixels(shape, fwhm, rng):
    frame, dark = expose(shape, fwhm)
    core = measure(rng.poisson(frame).astype("f4"), dark)
    assert core.fwhm == pytest.approx(fwhm, rel=0.05)
    assert abs(core.fwhm - fwhm) < 3.5 * core.stderr < 0.2 * fwhm


def test_the_standard_error_is_the_scatter_of_noisy_frames(rng):
    frame, dark = expose("disk", 3)
    cores = [measure(rng.poisson(frame / 30).astype(float), dark) for _ in range(16)]
    scatter = np.sqrt(np.mean([(core.fwhm - 3) ** 2 for core in cores]))
    assert 0.6 < scatter / np.mean([core.stderr for core in cores]) < 1.5


def test_frames_are_fitted_together_and_bad_pixels_left_out(rng):
    frames, dark = np.array([expose(shape, 2.5) for shape in ("disk", "bar")]).swapaxes(0, 1)
    frames = rng.poisson(frames).astype(float)
    valid = rng.random(frames.shape) > 0.01
    dark = np.r_[dark > 0, np.zeros((1, SIZE, SIZE), bool)]
    frames, valid = (np.r_[x, x[:1]] for x in (np.where(valid, frames, 1.5 * frames), valid))
    assert measure(frames, dark, valid).fwhm == pytest.approx(2.5, rel=0.03)


def test_the_measured_mtf_follows_a_core_that_is_no_gaussian():
    distance = Y - 0.07 * X
    frame = binned(0.6 * special.ndtr(distance / 0.6) + 0.4 * special.ndtr(distance / 1.3))
    core = measure(frame + 0.01, binned(distance) < -6)
    truth = np.exp(-2 * (np.pi * np.outer(core.frequency, [0.6, 1.3])) ** 2) @ [0.6, 0.4]
    assert np.abs(core.mtf - truth).max() < 0.6 * np.abs(core.fitted_mtf - truth).max()


@pytest.mark.parametrize("mask", [np.zeros((SIZE, SIZE), bool), binned(DEPTHS["disk"]) > 5])
def test_a_frame_without_an_edge_is_refused(mask, rng):
    with pytest.raises(InputError, match="No edge"):
        measure(rng.normal(100, 1, mask.shape), mask)


def test_three_exposures_of_one_scintillator_agree(data):
    def read(name):
        return torch.tensor(read_image(data / f"neutron/wedge/{name}.tif").data.astype("f4"))[None]

    frames = [read(name) - read("dc") for name in ("bbob", "bbempty", "bbh2o")]
    widths = [measure_core(frame, find_occulters(frame)).fwhm for frame in frames]
    assert np.ptp(widths) < 0.04 * np.mean(widths)


def test_the_plot_is_in_the_pixels_own_unit():
    core = measure(*expose("slanted edge", 2))
    axes = new_figure(4, 3).subplots()
    draw_mtf(axes, core, (100.0, "um"))
    assert axes.get_xlabel() == "Cycles per mm"
    assert [line.get_xdata()[-1] for line in axes.lines] == pytest.approx([5, 5])
