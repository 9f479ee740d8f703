"""Users' objects go through a fit and a deconvolution, and come back as what they were."""

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
import xarray
from astropy.nddata import CCDData
from astropy.wcs import WCS

from semiblind import Context, SemiblindWarning, deconvolve, estimate_psf
from semiblind.io import read_image, write_image
from tests.imaging.reference import observe

CASE = observe((40, 40), noise=0.01)
FRAME, DARK, MASK = CASE.frames[1], CASE.dark[1], np.arange(1600).reshape(40, 40) == 45
GAPPY = np.where(MASK, np.nan, FRAME)


def header(scale=0.6):
    cards = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "BUNIT": "ct", "DATE-OBS": "2012-06-06"}
    for axis in "12":
        cards |= {f"CUNIT{axis}": "arcsec", f"CDELT{axis}": scale, f"CRPIX{axis}": 7}
    return cards


def our_image(folder):
    write_image(folder / "frame.tif", GAPPY, pixel_size=(2, "um"))
    return read_image(folder / "frame.tif")


MILLIMETRES = {axis: (axis, 0.2 * np.arange(40), {"units": "mm"}) for axis in "yx"}
# How to make each kind, its pixel size, and what it must keep.
KINDS = {
    "Map": (
        lambda _: sunpy.map.Map(FRAME, header(), mask=MASK),
        (0.6, "arcsec"),
        lambda x: (x.unit, x.reference_pixel, x.mask.tolist()),
    ),
    "CCDData": (
        lambda _: CCDData(FRAME, unit="adu", mask=MASK, wcs=WCS(header())),
        (0.6, "arcsec"),
        lambda x: (x.unit, x.wcs.wcs.crpix.tolist(), x.mask.tolist()),
    ),
    "Quantity": (lambda _: GAPPY * u.ct, None, lambda x: x.unit),
    "DataArray": (
        lambda _: xarray.DataArray(GAPPY, MILLIMETRES, ("y", "x"), attrs={"units": "ct"}),
        (200, "um"),
        lambda x: (x.dims, x.attrs, x.x.values.tolist()),
    ),
    "Image": (our_image, (2, "um"), lambda x: (x.axes, x.pixel_size)),
}


@pytest.fixture(scope="module")
def plain():
    return estimate_psf(GAPPY, DARK, boundary="periodic")


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_kind_comes_back(kind, plain, tmp_path):
    make, size, kept = KINDS[kind]
    fit = estimate_psf(frame := make(tmp_path), DARK, boundary="periodic")
    assert fit.psf.pixel_size == (size and (pytest.approx(size[0]), size[1]))
    for result, wanted in (
        (fit.images, plain.images),
        (deconvolve(frame, fit), deconvolve(GAPPY, plain)),
    ):
        assert (type(result), kept(result)) == (type(frame), kept(frame))
        np.testing.assert_allclose(np.asarray(result.data), wanted, atol=1e-6)


def test_a_psf_of_other_pixels_is_not_used_in_silence():
    fine, coarse = (sunpy.map.Map(FRAME, header(scale)) for scale in (0.6, 1.2))
    fit = estimate_psf(fine, DARK, boundary="periodic")
    with pytest.warns(SemiblindWarning, match=r"rescaled\(0.5\)"):
        deconvolve(coarse, fit)
    again = estimate_psf(coarse, DARK, psf=fit.psf, freeze="all", offset=True)
    assert "0.6 arcsec wide" in " ".join(again.warnings)


def test_a_map_can_be_the_context(plain):
    found, expected = (
        deconvolve(FRAME[8:30, 8:30], plain, context=Context(wider, (8, 8)))
        for wider in (sunpy.map.Map(FRAME, header(), mask=MASK), GAPPY)
    )
    np.testing.assert_array_equal(found, expected)
