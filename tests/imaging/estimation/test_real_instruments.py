"""Real frames, for which the truth is known only roughly."""

import numpy as np
import pytest

from semiblind import deconvolve, estimate_psf
from semiblind.io import read_image


def read(data, name):
    return read_image(data / name).data


@pytest.mark.parametrize(
    ("name", "bias", "noise_factor"),
    [
        ("solar/xrt_venus_20120605_215839.fits", None, 1.6),
        ("solar/aia1600_venus_cutout.fits", None, 1.35),
        ("neutron/neutron_edge20mm_0000.tif", "neutron/neutron_edge_dc.tif", 1.6),
        ("xray/panel_edge_1x1.tif", None, 1.6),
        ("xray/panel_edge_2x2.tif", None, 1.6),
    ],
)
def test_the_defaults_keep_alpha_off_its_bound(data, name, bias, noise_factor):
    fit = estimate_psf(read(data, name), "auto", bias=bias and read(data, bias))
    assert fit.converged
    assert 0.55 < fit.psf.alpha < 1
    assert fit.noise_factor < noise_factor


def test_the_step_wedge_gives_the_attenuation_of_water(data):
    bias = read(data, "neutron/wedge/dc.tif")

    def corrected(name):
        stops, frame = (read(data, f"neutron/wedge/{kind}{name}.tif") for kind in ("bb", ""))
        fit = estimate_psf(stops, "auto", bias=bias, background=True)
        assert fit.noise_factor < 1.2
        return deconvolve(frame, fit, bias=bias, background=fit.background)[50:750, 1000:1200]

    depth = -np.log(corrected("h2o") / corrected("empty")).mean(1)
    steps = {0.25: (80, 120), 0.2: (180, 220), 0.15: (290, 350), 0.1: (390, 460), 0.05: (500, 560)}
    slope, _ = np.polyfit(list(steps), [depth[a:b].mean() for a, b in steps.values()], 1)
    assert 4.1 < slope < 4.9  # per cm; the raw frames give 3.2
