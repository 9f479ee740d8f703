import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from semiblind import Context, InputError, PowerLawPSF, deconvolve, estimate_psf, simulate_transit
from semiblind._objects import unwrap
from semiblind.imaging.sensor import as_context
from semiblind.io import read_image
from semiblind.io.fits.placement import placement

KINDS = {
    "solar": ("HPLN-TAN", "HPLT-TAN", "arcsec", 1),
    "old solar": ("Solar-X", "Solar-Y", "", 1),
    "sky": ("RA---TAN", "DEC--TAN", "deg", 1 / 3600),
    "bench": ("X", "Y", "mm", 0.1),
}


@pytest.fixture
def view(tmp_path):
    def view(shape, corner=(0, 0), binning=1, kind="solar", **more):
        """A window on one detector, from the unbinned pixel `corner`."""
        *types, unit, step = KINDS[kind]
        cards = {}
        for axis, name, start in zip((1, 2), types, corner[::-1], strict=True):
            cards |= {f"CTYPE{axis}": name, f"CUNIT{axis}": unit, f"CDELT{axis}": step * binning}
            cards |= {f"CRVAL{axis}": 0.0, f"CRPIX{axis}": 0.5 + (100 - start) / binning}
        fits.writeto(tmp_path / "a.fits", np.ones(shape), fits.Header(cards | more), overwrite=True)
        return read_image(tmp_path / "a.fits")

    return view


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("roll", [0, 30])
def test_a_window_is_found_in_a_binned_view(view, kind, roll):
    frame = view((40, 60), (30, 90), kind=kind, CROTA2=roll)
    origin, scale = placement([frame], [view((64, 64), (8, -4), 4, kind, CROTA2=roll)])
    assert (*origin, scale) == pytest.approx((5.5, 23.5, 4), abs=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"CROTA2": 20}, "rotated by 20°"),
        ({"CROTA2": 180}, "rotated by 180°"),
        ({"CDELT1": -4}, "flipped"),
        ({"CDELT1": 6}, "stretched"),
        ({"CRVAL1": 900}, "outside"),
        ({"kind": "sky"}, "cannot be compared"),
    ],
)
def test_views_that_no_shift_and_scale_match_are_refused(view, change, cause):
    with pytest.raises(InputError, match=cause):
        placement([view((80, 80), (60, 60))], [view((64, 64), binning=4, **change)])


def test_both_need_a_wcs(view, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((9, 9)))
    with pytest.raises(InputError, match="The context has no WCS"):
        placement([view((4, 4))], [read_image(tmp_path / "a.npy")])


def test_the_aia_cutout_lands_where_the_full_frame_shows_the_same(data):
    frame, full = (read_image(data / f"solar/aia1600_venus_{x}.fits") for x in ("cutout", "full"))
    origin, scale = placement([frame], [full])
    assert scale == pytest.approx(2, rel=1e-3)
    binned = frame.data.reshape(240, 2, 427, 2).mean((1, 3))
    row, column = np.round(origin).astype(int)
    area = full.data[row - 5 : row + 245, column - 5 : column + 432]
    windows = np.lib.stride_tricks.sliding_window_view(area, binned.shape)
    misfit = np.array([[np.std(window - binned) for window in line] for line in windows])
    assert np.abs(np.argwhere(misfit == misfit.min())[0] - 5).max() <= 2


def ccd(values, corner=(0, 0), binning=1):
    wcs = WCS(naxis=2)
    wcs.wcs.cdelt, wcs.wcs.crpix = [binning] * 2, 0.5 - np.array(corner[::-1]) / binning
    return CCDData(values, unit="adu", wcs=wcs)


def test_a_fit_places_objects_by_their_coordinates():
    transit = simulate_transit(128, noise=0.05)
    whole = [ccd(x, binning=4) for x in transit.frames.reshape(3, 32, 4, 32, 4).mean((2, 4))]
    frames = [ccd(x[32:112, 16:112], (32, 16)) for x in transit.frames]
    context = as_context(whole, unwrap(frames, "frames"))
    assert (*context.origin, context.scale) == pytest.approx((8, 4, 4))
    assert estimate_psf(frames, transit.dark[:, 32:112, 16:112], context=whole).psf.preparation[
        "context"
    ]


def test_deconvolve_places_images_by_their_coordinates(view):
    frame, whole = view((16, 24), (8, 12)), view((16, 16), binning=4)
    psf = PowerLawPSF((128, 128), alpha=0.7).requires_grad_(False)
    found = deconvolve(frame, psf, context=whole).data
    placed = deconvolve(frame.data, psf, context=Context(whole.data, (2, 3), 4))
    np.testing.assert_allclose(found, placed, rtol=1e-6)
    assert found.mean() < 0.95 * deconvolve(frame.data, psf, boundary="zero").mean()


def test_objects_that_cannot_be_placed_are_refused():
    ones = np.ones((8, 8))
    for frames, context, cause in [
        (ones, ccd(ones), "frames have no WCS"),
        (ccd(ones), ones, "ndarray without a WCS"),
        ([ccd(ones)] * 3, [ccd(ones)] * 2, "2 contexts for 3 frames"),
        ([ccd(ones), ccd(ones, (4, 0))], ccd(ones), "different places"),
    ]:
        with pytest.raises(InputError, match=cause):
            as_context(context, unwrap(frames, "frames"))


@pytest.mark.filterwarnings("ignore")  # of the files' cards
def test_maps_are_placed_as_their_files_are(data):
    paths = [data / f"solar/aia1600_venus_{x}.fits" for x in ("cutout", "full")]
    origin, scale = placement(*([read_image(path)] for path in paths))
    frame, full = map(pytest.importorskip("sunpy.map").Map, paths)
    context = as_context(full, unwrap(frame, "frames"))
    assert (*context.origin, context.scale) == pytest.approx((*origin, scale), abs=1e-3)
