import numpy as np
import pytest
import roifile
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from roifile import ROI_TYPE, ImagejRoi
from skimage.draw import disk, polygon2mask

from semiblind import InputError
from semiblind.io import read_image
from semiblind.io.masks.combine import read_mask

SHAPE = (30, 40)
SKY = {
    **{"CTYPE1": "RA---TAN", "CRVAL1": 202.5, "CRPIX1": 20, "CDELT1": -1 / 3600},
    **{"CTYPE2": "DEC--TAN", "CRVAL2": 47.2, "CRPIX2": 15, "CDELT2": 1 / 3600},
}


def circle(x, y, radius, shape=SHAPE):
    mask = np.zeros(shape, bool)
    mask[disk((y, x), radius, shape=shape)] = True
    return mask


def box(left, top, right, bottom):
    mask = np.zeros(SHAPE, bool)
    mask[top:bottom, left:right] = True
    return mask


def image_with(folder, **cards):
    fits.writeto(folder / "image.fits", np.ones(SHAPE), fits.Header(cards))
    return read_image(folder / "image.fits")


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return image_with(tmp_path_factory.mktemp("image"), **SKY)


@given(x=st.integers(-2, 41), y=st.integers(0, 29), radius=st.sampled_from([2.7, 8.3, 99.1]))
def test_a_circle_counts_columns_and_rows_from_zero(image, x, y, radius):
    mask = read_mask(f"circle:{x},{y},{radius}", SHAPE, image)
    np.testing.assert_array_equal(mask, circle(x, y, radius))


def test_circles_are_united_for_all_frames(image):
    mask = read_mask(["circle:5,6,3.5", "Circle: 30, 20, 4.5"], (2, *SHAPE), image)
    np.testing.assert_array_equal(mask, circle(5, 6, 3.5) | circle(30, 20, 4.5))


@pytest.mark.parametrize("text", ["1,2", "1,2,0", "1,2,nan", "a,b,c", "1,5,2,5,3", "99,99,3"])
def test_a_bad_circle_is_explained(image, text):
    with pytest.raises(InputError, match="column"):
        read_mask(f"circle:{text}", SHAPE, image)


TRUTH = circle(12, 14, 7.5)
RIM = circle(12, 14, 8.5) & ~TRUTH
BYTES = (TRUTH * 255).astype(np.uint8)
BLACK, WHITE = np.zeros_like(BYTES), np.full_like(BYTES, 255)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        pytest.param(TRUTH, {"photometric": "minisblack"}, id="bool"),
        pytest.param(TRUTH, {"photometric": "miniswhite"}, id="min-is-white"),
        pytest.param(TRUTH.astype(np.uint8), {}, id="0/1"),
        pytest.param(BYTES, {}, id="0/255"),
        pytest.param(TRUTH * np.arange(1, 41), {}, id="labels"),
        pytest.param(TRUTH + 0.4 * RIM, {}, id="antialiased"),
        pytest.param(np.dstack([BYTES, BLACK, BLACK]), {}, id="red"),
        pytest.param(np.dstack([BYTES] * 3 + [WHITE]), {}, id="opaque"),
        pytest.param(np.dstack([BLACK] * 3 + [BYTES]), {}, id="alpha"),
    ],
)
def test_every_form_of_image_gives_the_same_mask(tmp_path, image, values, options):
    tifffile.imwrite(tmp_path / "mask.tif", values, **options)
    np.testing.assert_array_equal(
        read_mask(tmp_path / "mask.tif", SHAPE, image), TRUTH, strict=True
    )


def test_a_stack_or_a_folder_gives_one_mask_for_each_frame(tmp_path, image):
    masks = np.stack([circle(x, 14, 5.5) for x in (10, 20, 30)])
    for number, mask in enumerate(masks):
        Image.fromarray(mask).save(tmp_path / f"{number}.png")
    np.testing.assert_array_equal(read_mask(tmp_path, masks.shape, image), masks)
    tifffile.imwrite(tmp_path / "all.tif", masks.astype(np.uint8), photometric="minisblack")
    np.testing.assert_array_equal(read_mask(tmp_path / "all.tif", masks.shape, image), masks)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (TRUTH.T, r"shape \(40, 30\), but the frames have shape \(3, 30, 40\)"),
        (np.stack([TRUTH] * 2), "one for each"),
        (TRUTH - 0.5, "negative"),
        (np.linspace(0, 1, TRUTH.size).reshape(SHAPE), "mostly gray"),
    ],
)
def test_a_wrong_mask_image_is_explained(tmp_path, image, values, cause):
    np.save(tmp_path / "mask.npy", values)
    with pytest.raises(InputError, match=cause):
        read_mask(tmp_path / "mask.npy", (3, *SHAPE), image)


def ds9(folder, text, image, encoding="utf-8"):
    (folder / "mask.reg").write_bytes(text.encode(encoding))
    return read_mask(folder / "mask.reg", SHAPE, image)


@pytest.mark.parametrize("system", ["image\r\n", "physical\n", "IMAGE;", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ds9_counts_pixels_from_one(tmp_path, image, system, encoding):
    np.testing.assert_array_equal(
        ds9(tmp_path, f"{system}circle(13,15,7.5)", image, encoding), TRUTH
    )


def test_ds9_exclusions_and_markers(tmp_path, image):
    hole = box(10, 13, 15, 16)
    text = "image\n-box(13,15,5,3,0)\ncircle(13,15,7.5)\npoint(3,3)\n# vector(1,1,5,0)\n"
    np.testing.assert_array_equal(ds9(tmp_path, text, image), TRUTH & ~hole)
    np.testing.assert_array_equal(ds9(tmp_path, "image\n-box(13,15,5,3,0)", image), ~hole)


def test_ds9_sky_coordinates(tmp_path, image):
    ra, dec = WCS(SKY).pixel_to_world_values(12, 14)
    np.testing.assert_array_equal(ds9(tmp_path, f'icrs\ncircle({ra},{dec},7.5")', image), TRUTH)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('fk5\ncircle(202.5,47.2,3")', "sky coordinates, which the image lacks"),
        ("physical\ncircle(13,15,7)", "cropped or binned"),
        ("image\npoint(3,3)", "no shape with an area"),
        ("image\ncircle(13,15,7)\ncirle(1,1,3)", "cirle"),
        ("image\ncircle(13,15,7)\npanda(9,9,0,360,4,2,4,1)", "panda"),
        ("image\ncircle(13,15,7,5)", "line 2 cannot have 4 numbers"),
        ("image\ncircle(13,15,7) & !box(13,15,5,3,0)", "one shape a line"),
        ("image\ncircle(13,15)", "Cannot use the regions"),
    ],
)
def test_no_ds9_shape_is_dropped_in_silence(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        ds9(tmp_path, text, image_with(tmp_path, LTV1=-100))


def roi(kind, left, top, right, bottom, **more):
    return ImagejRoi(roitype=kind, left=left, top=top, right=right, bottom=bottom, **more)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (roi(ROI_TYPE.RECT, 3, 5, 10, 9), box(3, 5, 10, 9)),
        (roi(ROI_TYPE.OVAL, -4, 2, 11, 17), circle(3, 9, 7.5)),
        (ImagejRoi.frompoints([[3, 5], [10, 5], [10, 9], [3, 9]]), box(3, 5, 10, 9)),
    ],
    ids=["rectangle", "oval past the edge", "polygon"],
)
def test_imagej_counts_from_the_corner_of_a_pixel(tmp_path, image, shape, expected):
    shape.tofile(tmp_path / "a.roi")
    np.testing.assert_array_equal(read_mask(tmp_path / "a.roi", SHAPE, image), expected)


def test_imagej_rois_keep_to_their_slices(tmp_path, image):
    rois = [roi(ROI_TYPE.RECT, 0, 0, 2, 2), roi(ROI_TYPE.RECT, 3, 5, 10, 9, position=3)]
    roifile.roiwrite(tmp_path / "set.zip", rois, name=["a", "b"])
    everywhere = box(0, 0, 2, 2)
    expected = [everywhere, everywhere, everywhere | box(3, 5, 10, 9)]
    np.testing.assert_array_equal(read_mask(tmp_path / "set.zip", (3, *SHAPE), image), expected)
    with pytest.raises(InputError, match="beyond the 2 frames"):
        read_mask(tmp_path / "set.zip", (2, *SHAPE), image)


def test_imagej_rois_keep_to_their_place_in_a_hyperstack(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((3, 2, *SHAPE), "u1"), imagej=True)
    roi(ROI_TYPE.RECT, 3, 5, 10, 9, z_position=2, t_position=1).tofile(tmp_path / "a.roi")
    image = read_image(tmp_path / "a.tif")
    counts = read_mask(tmp_path / "a.roi", image.data.shape, image).sum((2, 3))
    assert counts.tolist() == [[0, 0], [28, 28], [0, 0]]


def test_an_unusable_roi_is_explained(tmp_path, image):
    ImagejRoi(roitype=ROI_TYPE.LINE, x2=5.0).tofile(tmp_path / "line.roi")
    with pytest.raises(InputError, match="none has an area"):
        read_mask(tmp_path / "line.roi", SHAPE, image)
    (tmp_path / "text.roi").write_text("not an ROI")
    with pytest.raises(InputError, match=r"text\.roi"):
        read_mask(tmp_path / "text.roi", SHAPE, image)


class TestUsersFiles:
    def test_imagej(self, data, image):
        def mask(name):
            return read_mask(data / f"formats/regions/{name}.roi", (200, 200), image)

        assert mask("rectangle").sum() == mask("rectangle")[19:55, 43:86].size
        np.testing.assert_array_equal(mask("oval-left"), circle(-0.5, 3.5, 3, (200, 200)))
        corners = roifile.roiread(data / "formats/regions/polygon.roi").coordinates()
        expected = polygon2mask((200, 200), corners[:, ::-1] - 0.5)
        assert (mask("polygon") != expected).sum() < 0.01 * expected.sum()  # centres on an edge
        frame = mask("composite-rect-in-rect")[61:103, 40:101]
        assert frame[[0, -1]].all()
        assert not frame[21, 30]

    def test_ds9(self, data, image):
        mask = read_mask(data / "formats/regions/ds9.image.reg", (600, 700), image)
        assert mask[545, 165]  # a circle
        assert not mask[528, 247]  # an excluded ellipse
        assert mask[433, [165, 180, 190]].tolist() == [False, True, True]  # an annulus

    def test_an_antialiased_rgba_picture(self, data, image):
        path = data / "formats/png/horse_mask_rgba.png"
        expected = np.array(Image.open(path).convert("L")) > 127
        np.testing.assert_array_equal(read_mask(path, expected.shape, image), expected)


def test_a_box_is_given_by_its_centre_and_has_its_size(image):
    np.testing.assert_array_equal(read_mask("Box:12,14,5,3", SHAPE, image), box(10, 13, 15, 16))
    assert read_mask("box:12,14,4,6", SHAPE, image).sum() == 24
    with pytest.raises(InputError, match="box:X,Y,WIDTH,HEIGHT"):
        read_mask("box:12,14,5", SHAPE, image)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
def test_ds9_counts_a_pictures_rows_from_the_bottom(tmp_path, suffix):
    Image.fromarray(np.zeros(SHAPE, "u1")).save(path := tmp_path / f"picture{suffix}")
    mask = ds9(tmp_path, f"physical\ncircle(13,{SHAPE[0] - 14},7.5)", read_image(path))
    np.testing.assert_array_equal(mask, TRUTH)


@pytest.mark.parametrize("hole", ['-circle(13,15,3")', "-circle(13p,15p,3p)", "-circle(13d,15d,3)"])
def test_a_ds9_shape_in_other_units_is_refused(tmp_path, image, hole):
    with pytest.raises(InputError, match="Cannot use the regions"):
        ds9(tmp_path, f"image\ncircle(13,15,7)\n{hole}", image)


def test_sky_regions_follow_each_files_pointing(tmp_path, image):
    ra, dec = WCS(SKY).pixel_to_world_values(12, 14)
    (tmp_path / "a.reg").write_text(f'icrs\ncircle({ra},{dec},7.5")')
    fits.writeto(
        tmp_path / "b.fits",
        np.ones((2, *SHAPE)),
        fits.Header(dict(SKY) | {"CRPIX1": SKY["CRPIX1"] + 6}),
    )
    mask = read_mask(tmp_path / "a.reg", (3, *SHAPE), [image, read_image(tmp_path / "b.fits")])
    np.testing.assert_array_equal(mask, [TRUTH, *[np.roll(TRUTH, 6, 1)] * 2])
