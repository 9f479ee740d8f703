"""What a file says beyond its pixels is used, and reaches the output or is reported."""

import io
import os
import pickle

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from semiblind import InputError, SemiblindWarning
from semiblind.io import read_image, write_image
from semiblind.io.image import header_of
from semiblind.io.paths import find_images, find_psf, plan_outputs

VOLUME = np.arange(2 * 6 * 8, dtype="f4").reshape(2, 6, 8)
STEPS = {"X": (0.125, "um"), "Y": (0.25, "um"), "Z": (2, "um")}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(source, target):
    image = read_image(source)
    write_image(target, image.data, like=image, history="copied")
    return read_image(target)


def test_an_image_is_chosen_by_its_name_in_any_case(tmp_path):
    hdus = [fits.ImageHDU(VOLUME + n) for n in range(2)]
    hdus[0].header["EXTNAME"], hdus[1].header["EXTNAME"] = "Segment10", "Dark frame"
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    assert read_image("a.fits[SEGMENT10]", series=2).data.min() == 0
    assert read_image("a.fits[dark frame]").data.min() == 1
    found = find_images(["*.fits[1]", "a.fits[2]", "a.fits[1]"])
    assert [x.name for x in plan_outputs(found, tmp_path).values()] == ["a_1.fits", "a_2.fits"]
    assert [x.name for x in plan_outputs(found[:1], tmp_path).values()] == ["a.fits"]


def test_a_fits_folder_stands_for_its_psf(tmp_path):
    with pytest.raises(InputError, match=r"holds no psf\.json"):
        find_psf(tmp_path)
    (tmp_path / "psf.json").touch()
    assert find_psf(tmp_path) == find_psf(tmp_path / "psf.json") == tmp_path / "psf.json"


@pytest.mark.parametrize("first", ["b.fits", "b.h5", "b.ome.tif", "b.tif"])
@pytest.mark.parametrize("second", ["c.fits", "c.ome.tif", "c.tif"])
def test_every_axis_keeps_its_step(first, second):
    settings = {"unit": "um", "spacing": 2, "axes": "ZYX"}
    tifffile.imwrite("a.tif", VOLUME, imagej=True, resolution=(8, 4), metadata=settings)
    assert header_of(copied("a.tif", first)).spacing == STEPS
    image = copied(first, second)
    assert header_of(image).spacing == STEPS
    np.testing.assert_array_equal(image.data, VOLUME)


@pytest.mark.parametrize("shape", [(6, 8), (2, 6, 8), (2, 3, 6, 8), (2, 6, 8, 3)])
def test_an_ome_suffix_gives_ome_tiff(rng, shape):
    np.save("a.npy", values := rng.random(shape))
    copied("a.npy", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert tiff.series[0].kind == "ome"
        np.testing.assert_array_equal(tiff.asarray(), values)


def test_pc_comes_before_cd_as_in_wcslib():
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -1e-4, "CD2_2": 1e-4}
    cards = fits.Header(cards | {"PC1_1": -2e-4, "PC2_2": 3e-4, "BAYERPAT": "RGGB"})
    fits.writeto("a.fits", VOLUME[0], cards)
    header = header_of(read_image("a.fits"))
    expected = proj_plane_pixel_scales(WCS(cards)) * 3600
    assert [header.spacing[axis][0] for axis in "XY"] == pytest.approx(expected)
    assert header.mosaic == "RGGB"


def test_a_header_pickled_without_the_newer_fields_opens():
    np.save("a.npy", VOLUME)
    header = header_of(read_image("a.npy"))
    for name in "spacing", "mosaic", "caution", "top_down":
        del vars(header)[name]
    assert pickle.loads(pickle.dumps(header)) == header_of(read_image("a.npy"))


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK'")
def test_blank_in_a_float_file_is_missing_data():
    fits.writeto("a.fits", VOLUME, fits.Header({"BLANK": 5}), output_verify="ignore")
    np.testing.assert_array_equal(np.isnan(read_image("a.fits").data), VOLUME == 5)


def test_a_ccddata_files_mask_is_honoured_and_its_uncertainty_kept():
    mask, errors = VOLUME[0] % 7 == 0, StdDevUncertainty(VOLUME[1])
    CCDData(VOLUME[0].astype("u2"), unit="adu", mask=mask, uncertainty=errors).write("a.fits")
    with pytest.warns(SemiblindWarning, match="UNCERT"):
        np.testing.assert_array_equal(np.isnan(copied("a.fits", "b.fits").data), mask)
    result = CCDData.read("b.fits")
    np.testing.assert_array_equal(result.mask, mask)
    np.testing.assert_array_equal(result.uncertainty.array, VOLUME[1])


def write_pages(descriptions):
    with tifffile.TiffWriter("a.tif", ome=False) as tiff:
        for text in descriptions:
            tiff.write(VOLUME[0], description=text, metadata=None)


def test_the_description_of_every_page_is_kept():
    write_pages([f"angle={angle}" for angle in (0, 10, 20)])
    assert "Page 3 ImageDescription: angle=20" in header_of(copied("a.tif", "b.tif")).notes


def test_ome_xml_that_miscounts_the_pages_is_reported():
    tifffile.imwrite("a.ome.tif", VOLUME, metadata={"axes": "TYX"})
    xml = tifffile.tiffcomment("a.ome.tif")
    write_pages([xml, None, None, None, None])
    with pytest.warns(SemiblindWarning, match="3 more pages"):
        read_image("a.tif")
    write_pages([xml.replace('SizeT="2"', 'SizeT="1000000000"'), None])
    with pytest.raises(InputError, match="1,000,000,000 planes"):
        read_image("a.tif")


@pytest.mark.parametrize("has_attributes", [True, False])
def test_an_npy_output_is_plain_and_has_notes_until_rewritten(
    tmp_path, monkeypatch, has_attributes
):
    if not has_attributes:
        monkeypatch.delattr(os, "setxattr", raising=False)
    write_image("a.npy", VOLUME, history="made")
    np.save(plain := io.BytesIO(), VOLUME)
    assert (tmp_path / "a.npy").read_bytes() == plain.getvalue()
    assert header_of(read_image("a.npy")).notes.endswith("made")
    np.save("a.npy", VOLUME + 1)
    assert header_of(read_image("a.npy")).notes == ""


def test_the_notes_of_an_older_npy_output_are_still_read(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.save(file, VOLUME)
        np.save(file, np.bytes_(b"made"))
    assert header_of(read_image("a.npy")).notes == "made"
