import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from semiblind import InputError
from semiblind.io import read_image, write_image


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.FTS"


def copy_of(path, folder=None, **selection):
    image = read_image(path, **selection)
    output = (folder or path.parent) / "out.fits"
    write_image(output, image.data, like=image, history="copied")
    return output


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("packed", [False, True])
def test_every_type_is_read_exactly(path, rng, dtype, packed):
    values = rng.uniform(-100, 100, (2, 3, 5, 7)).astype("i8").astype(dtype)
    fits.writeto(path, values)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read_image(path).data, values)


@pytest.mark.parametrize("dtype", ["i2", "u2", "f4"])
def test_tile_compression_is_read_as_astropy_reads_it(path, rng, dtype):
    fits.CompImageHDU(rng.uniform(0, 30000, (3, 20, 30)).astype(dtype)).writeto(path)
    np.testing.assert_array_equal(read_image(path).data, fits.getdata(path))
    np.testing.assert_array_equal(fits.getdata(copy_of(path), 1), fits.getdata(path))


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 32768), (0.5, 10)])
def test_blank_becomes_nan_and_stale_cards_go(path, scale, zero):
    hdu = fits.PrimaryHDU(np.array([[-32768, 2], [4, 6]], np.int16))
    hdu.header.update(BLANK=-32768, BSCALE=scale, BZERO=zero, DATAMAX=6, DATATYPE="SCIENCE")
    hdu.writeto(path, checksum=True)
    values, header = fits.getdata(copy_of(path), header=True)
    np.testing.assert_array_equal(values, np.array([[np.nan, 2], [4, 6]]) * scale + zero)
    assert not {"BLANK", "BSCALE", "BZERO", "DATAMAX", "CHECKSUM", "DATASUM"} & set(header)
    assert header["DATATYPE"] == "SCIENCE"


@pytest.fixture
def chips(path):
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "HST"}))
    images = [fits.ImageHDU(np.full((4, 5), n, "i2"), name="SCI", ver=n) for n in (1, 2)]
    table = fits.BinTableHDU.from_columns([fits.Column("t", "D", array=[1.5, 2.5])], name="TIMES")
    fits.HDUList([primary, *images, table]).writeto(path)
    return path


@pytest.mark.parametrize("series", [None, "SCI", 3])
def test_several_images_are_listed(chips, series):
    with pytest.raises(InputError, match=r"1: SCI,1 \(4, 5\); 2: SCI,2 .*FILE\[1\]"):
        read_image(chips, series=series)


@pytest.mark.parametrize("series", [2, "2", "sci, 2"])
def test_a_chosen_extension_keeps_the_primary_header_and_the_tables(chips, series):
    with fits.open(copy_of(chips, series=series)) as hdus:
        hdus.verify("exception")
        assert hdus[0].header["TELESCOP"] == "HST"
        np.testing.assert_array_equal(hdus["SCI", 2].data, np.full((4, 5), 2))
        assert hdus["TIMES"].data["t"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "card",
    [b"SKEW    = 1.0, 2.0", b"bad key = 1", b"OBJECT  = 'M\xfcller'", b"NOTE    = 'open", b"A\tB"],
)
def test_an_odd_card_never_costs_the_result(path, card):
    fits.writeto(path, np.ones((4, 5), "f4"), fits.Header({"ODD": 1, "EXPTIME": 2.5}))
    content = path.read_bytes()
    start = content.index(b"ODD ")
    path.write_bytes(content[:start] + card.ljust(80) + content[start + 80 :])
    with fits.open(copy_of(path)) as hdus:
        hdus.verify("exception")
        assert (hdus[0].header["EXPTIME"], hdus[0].data.sum()) == (2.5, 20)


def test_text_stays_text_and_one_line_of_history_is_added(path):
    cards = {"OBJECT": "1e5", "NOTE": "it's / long " * 12 + "end", "HIERARCH ESO DET": "T"}
    fits.writeto(path, np.ones((4, 5), "f4"), fits.Header([*cards.items(), ("HISTORY", "raw")]))
    header = fits.getheader(copy_of(path))
    assert {key: header[key] for key in cards} == cards
    assert [line.split()[0] for line in header["HISTORY"]] == ["raw", "semiblind"]


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CTYPE1": "RA---TAN", "CDELT1": -0.001}, (3.6, "arcsec")),
        ({"CTYPE1": "RA---TAN", "CD1_1": 0.003, "CD2_1": 0.004}, (18, "arcsec")),
        ({"CTYPE1": "HPLN-TAN", "CDELT1": 2, "PC1_1": 0.6, "PC2_1": 0.8}, (2, "arcsec")),
        ({"CDELT1": 2, "CUNIT1": "mm"}, (2000, "um")),
        ({"XPIXSZ": 3.76}, (3.76, "um")),
        ({"CDELT1": 1.0}, None),
    ],
)
def test_pixel_size(path, cards, expected):
    fits.writeto(path, np.ones((4, 5)), fits.Header(cards))
    assert read_image(path).pixel_size == pytest.approx(expected)


def test_a_file_cut_short_is_refused(path):
    fits.writeto(path, np.ones((100, 100)))
    path.write_bytes(path.read_bytes()[:40_000])
    with pytest.raises(InputError, match="cut short"):
        read_image(path)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
class TestRealCoordinates:
    def test_solar_maps_keep_theirs(self, data, tmp_path):
        sunpy_map = pytest.importorskip("sunpy.map")
        formats = data / "formats/fits"
        for path in [*data.glob("solar/*"), *formats.glob("aia*"), *formats.glob("hmi*")]:
            before, after = sunpy_map.Map(path), sunpy_map.Map(copy_of(path, tmp_path))
            assert (type(after), after.date) == (type(before), before.date)
            assert after.wcs.to_header() == before.wcs.to_header()
            expected = np.where(before.data == before.meta.get("blank"), np.nan, before.data)
            np.testing.assert_allclose(after.data, expected, rtol=1e-6, atol=1e-4)

    def test_a_plate_solution_survives_a_nonstandard_card(self, data, tmp_path):
        path = data / "formats/fits/dss_nonstandard_card.fits.gz"
        before, after = (WCS(fits.getheader(file)) for file in (path, copy_of(path, tmp_path)))
        assert after.pixel_to_world_values(10, 20) == before.pixel_to_world_values(10, 20)
