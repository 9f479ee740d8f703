import uuid

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from semiblind import InputError
from semiblind.io import read_image, write_image
from semiblind.io.paths import find_images


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.tif"


def copy_of(path, dtype=np.float32, **selection):
    image = read_image(path, **selection)
    output = path.with_name("out.tif")
    write_image(output, image.data.astype(dtype), like=image, history="copied")
    return output


@given(
    compression=st.sampled_from([None, "lzw", "zlib", "packbits", "zstd", "lzma"]),
    dtype=st.sampled_from(["u1", "i1", "u2", "i2", "u4", "f4", "f8"]),
    shape=st.lists(st.integers(1, 5), max_size=2).map(lambda stack: (*stack, 17, 19)),
    byteorder=st.sampled_from("<>"),
    bigtiff=st.booleans(),
    tile=st.sampled_from([None, (16, 16)]),
)
def test_storage_does_not_change_the_values(tmp_path_factory, dtype, shape, **storage):
    path = tmp_path_factory.mktemp("tiff") / "in.TIF"
    values = np.random.default_rng(0).uniform(0, 120, shape).astype(dtype)
    tifffile.imwrite(path, values, photometric="minisblack", **storage)
    np.testing.assert_array_equal(read_image(path).data, values, strict=True)


def test_jpeg_compression_gives_rgb(path):
    tifffile.imwrite(path, np.full((16, 16, 3), (200, 100, 50), np.uint8), compression="jpeg")
    np.testing.assert_allclose(tifffile.imread(copy_of(path))[8, 8], (200, 100, 50), atol=2)


@pytest.mark.parametrize("count", [3, 4])
def test_three_or_four_frames_are_not_colours(path, rng, count):
    values = rng.random((count, 8, 9), np.float32)
    tifffile.imwrite(path, values, photometric="rgb", planarconfig="separate")
    image = read_image(path)
    assert (image.axes, image.data.shape) == ("QYX", values.shape)
    with tifffile.TiffFile(copy_of(path)) as tiff:
        assert [page.shape for page in tiff.pages] == [(8, 9)] * count
        np.testing.assert_array_equal(tiff.asarray(), values)


def test_alpha_is_not_a_frame_and_is_kept(path, rng):
    values = rng.integers(0, 255, (8, 9, 4), np.uint8)
    tifffile.imwrite(path, values, photometric="rgb", compression="lzw")
    np.testing.assert_array_equal(read_image(path).data, np.moveaxis(values[..., :3], -1, 0))
    with tifffile.TiffFile(copy_of(path)) as tiff:
        assert tiff.pages[0].extrasamples == (tifffile.EXTRASAMPLE.UNASSALPHA,)
        np.testing.assert_array_equal(tiff.asarray(), values)


def test_frames_appended_one_by_one_are_a_stack(path, rng):
    values = rng.random((5, 8, 9))
    for frame in values:
        tifffile.imwrite(path, frame, append=True)
    np.testing.assert_array_equal(read_image(path).data, values)


def test_several_series_are_listed_and_can_be_chosen(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(np.zeros((16, 16)), metadata=None)
        tiff.write(np.ones((8, 8)), metadata=None)
    with pytest.raises(InputError, match=r"2 images \(0: YX \(16, 16\).*FILE\[0\]"):
        read_image(path)
    with pytest.raises(InputError, match="no image 2"):
        read_image(path, series=2)
    np.testing.assert_array_equal(read_image(path, series=1).data, np.ones((8, 8)))


def test_a_thumbnail_is_not_a_second_image(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(np.zeros((16, 16)), metadata=None)
        tiff.write(np.ones((8, 8)), metadata=None, subfiletype=1)
    assert read_image(path).data.shape == (16, 16)


def test_a_lookup_table_leaves_values_alone_and_a_palette_is_expanded(path, rng):
    values = rng.integers(0, 256, (8, 9), np.uint8)
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite(path, values, colormap=green)
    np.testing.assert_array_equal(read_image(path).data, values)

    colors = rng.integers(0, 256, (3, 256), np.uint16)
    tifffile.imwrite(path, values, colormap=colors * 257)
    np.testing.assert_array_equal(read_image(path).data, colors[:, values])
    tifffile.imwrite(path, values, colormap=colors * 257, imagej=True)
    np.testing.assert_array_equal(read_image(path).data, values)


def write_hyperstack(path):
    settings = {"axes": "TZCYX", "unit": "nm", "spacing": 300, "finterval": 2.5, "Info": "37 °C"}
    values = np.arange(2 * 3 * 2 * 5 * 6, dtype=np.uint16).reshape(2, 3, 2, 5, 6)
    tifffile.imwrite(path, values, imagej=True, resolution=(0.01, 0.01), metadata=settings)
    return values


def test_imagej_metadata_survive(path):
    values = write_hyperstack(path)
    assert read_image(path).pixel_size == (pytest.approx(0.1), "um")
    with tifffile.TiffFile(copy_of(path)) as tiff:
        assert tiff.series[0].axes == "TZCYX"
        assert tiff.pages[0].resolution == (0.01, 0.01)
        settings = tiff.imagej_metadata
        np.testing.assert_array_equal(tiff.asarray(), values)
    assert (settings["unit"], settings["spacing"], settings["finterval"]) == ("nm", 300, 2.5)
    first, second = settings["Info"].splitlines()
    assert first == "37 °C"
    assert second.startswith("semiblind")


def test_float64_keeps_the_calibration_that_imagej_could_not_hold(path):
    write_hyperstack(path)
    output = copy_of(path, np.float64)
    image = read_image(output)
    assert (image.axes, image.data.dtype) == ("TZCYX", np.float64)
    assert image.pixel_size == read_image(path).pixel_size
    with tifffile.TiffFile(output) as tiff:
        assert tiff.shaped_metadata[0]["finterval"] == 2.5


def test_an_imagej_file_that_lists_one_page_is_read_whole(path, rng):
    values = rng.random((5, 8, 9), np.float32)
    tifffile.imwrite(path, values, imagej=True, truncate=True, metadata={"axes": "TYX"})
    np.testing.assert_array_equal(read_image(path).data, values)


def test_ome_metadata_of_the_chosen_series_survive(path, rng):
    values = rng.integers(0, 99, (2, 3, 8, 9), np.uint16)
    settings = {"axes": "CZYX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["GFP", "α <tub>"]}}
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(np.zeros((4, 4), np.uint8))
        tiff.write(values, photometric="minisblack", metadata=settings, compression="zlib")
    assert read_image(path, series=1).pixel_size == (0.2, "um")
    with tifffile.TiffFile(copy_of(path, series=1)) as tiff:
        assert [(series.kind, series.axes) for series in tiff.series] == [("ome", "CZYX")]
        np.testing.assert_array_equal(tiff.asarray(), values)
        image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
    assert (image["Pixels"]["Type"], image["Pixels"]["PhysicalSizeX"]) == ("float", 0.2)
    assert [channel["Name"] for channel in image["Pixels"]["Channel"]] == ["GFP", "α <tub>"]
    assert image["Description"].endswith("copied")


def test_plain_tags_survive(path):
    tifffile.imwrite(
        path,
        np.ones((8, 9), np.uint8),
        description="beam at 3 Å".encode(),
        metadata=None,
        resolution=(500, 500),
        resolutionunit="centimeter",
        extratags=[(65000, "s", 0, "exposure 2 s", True), (33550, "d", 3, (3, 3, 0), True)],
    )
    assert read_image(path).pixel_size == (20, "um")
    with tifffile.TiffFile(copy_of(path)) as tiff:
        page = tiff.pages[0]
        assert page.description.startswith("beam at 3 Å\nsemiblind")
        assert (page.tags[65000].value, page.resolution) == ("exposure 2 s", (500, 500))
        assert page.tags["ModelPixelScaleTag"].value == (3, 3, 0)


def test_an_odd_tag_never_costs_the_result(path):
    tifffile.imwrite(path, np.ones((8, 9), np.uint8), extratags=[(274, "H", 1, 99, True)])
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ResolutionUnit"].overwrite(0)
    assert tifffile.imread(copy_of(path)).sum() == 72


@pytest.fixture
def split_set(tmp_path):
    files = {tmp_path / f"t{n}.ome.tif": uuid.UUID(int=n).urn for n in range(3)}
    planes = "".join(
        f'<TiffData FirstT="{n}" IFD="0" PlaneCount="1"><UUID FileName="{file.name}">{code}</UUID>'
        f"</TiffData>"
        for n, (file, code) in enumerate(files.items())
    )
    for n, (file, code) in enumerate(files.items()):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{code}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            f'Type="uint8" SizeX="9" SizeY="8" SizeZ="1" SizeC="1" SizeT="3">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(file, np.full((8, 9), n + 1, np.uint8), description=xml, metadata=None)
    return list(files)


def test_a_split_ome_set_is_one_image(split_set, tmp_path):
    assert find_images([tmp_path]) == split_set[:1]
    assert tifffile.imread(copy_of(split_set[1]))[:, 0, 0].tolist() == [1, 2, 3]


def test_a_missing_part_of_a_split_set_is_named(split_set):
    split_set[2].unlink()
    with pytest.raises(InputError, match=r"lacks t2\.ome\.tif"):
        read_image(split_set[0])


@pytest.mark.parametrize(
    "options",
    [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib"}, {"metadata": None}],
    ids=str,
)
@pytest.mark.parametrize("share", [0.001, 0.3, 0.6])
def test_a_file_cut_short_is_refused(path, rng, options, share):
    tifffile.imwrite(path, rng.random((6, 32, 32), np.float32), **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"Cannot read .*in\.tif"):
        read_image(path)


def test_imagejs_calibration_is_applied(path):
    settings = {"cf": 0, "c0": -32768, "c1": 1, "vunit": "HU"}
    tifffile.imwrite(path, np.full((4, 5), 33633, "u2"), imagej=True, metadata=settings)
    assert (read_image(path).data == 865).all()


def test_gdals_no_data_value_is_missing(path):
    tag = (42113, "s", 0, "65535", True)
    tifffile.imwrite(path, np.array([[7, 65535]] * 2, "u2"), extratags=[tag])
    np.testing.assert_array_equal(read_image(path).data, [[7, np.nan]] * 2)


def test_a_no_data_value_out_of_range_leaves_zeros_alone(path):
    tifffile.imwrite(path, np.zeros((2, 2), "u2"), extratags=[(42113, "s", 0, "-9999", True)])
    assert (read_image(path).data == 0).all()
