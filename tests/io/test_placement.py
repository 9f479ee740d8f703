import numpy as np
import pytest
from astropy.io import fits

from semiblind import InputError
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
    origin, scale = placement(frame, view((64, 64), (8, -4), 4, kind, CROTA2=roll))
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
        placement(view((80, 80), (60, 60)), view((64, 64), binning=4, **change))


def test_both_need_a_wcs(view, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((9, 9)))
    with pytest.raises(InputError, match="The context has no WCS"):
        placement(view((4, 4)), read_image(tmp_path / "a.npy"))


def test_the_aia_cutout_lands_where_the_full_frame_shows_the_same(data):
    frame, full = (read_image(data / f"solar/aia1600_venus_{x}.fits") for x in ("cutout", "full"))
    origin, scale = placement(frame, full)
    assert scale == pytest.approx(2, rel=1e-3)
    binned = frame.data.reshape(240, 2, 427, 2).mean((1, 3))
    row, column = np.round(origin).astype(int)
    area = full.data[row - 5 : row + 245, column - 5 : column + 432]
    windows = np.lib.stride_tricks.sliding_window_view(area, binned.shape)
    misfit = np.array([[np.std(window - binned) for window in line] for line in windows])
    assert np.abs(np.argwhere(misfit == misfit.min())[0] - 5).max() <= 2
