import h5py
import numpy as np
import pytest

from semiblind import InputError, SemiblindWarning
from semiblind.io import read_image, write_image
from semiblind.io.hdf5 import writer

FRAMES = np.arange(3 * 5 * 7, dtype=">u2").reshape(3, 5, 7)
DETECTOR = "entry/instrument/panel"


@pytest.fixture
def scan(tmp_path):
    """A NeXus file whose frames have two paths, beside a dark frame and the angles."""
    with h5py.File(path := tmp_path / "scan.nxs", "w", userblock_size=512) as file:
        file.attrs["default"] = "entry"
        frames = file.create_dataset(f"{DETECTOR}/data", data=FRAMES, compression="gzip")
        frames.attrs.update(units=np.bytes_("counts"), exposure=0.5, note="1e5 µs")
        file[f"{DETECTOR}/dark"] = np.ones((5, 7))
        for axis, size in ("x", 0.05), ("y", 0.1):
            file.create_dataset(f"{DETECTOR}/{axis}_pixel_size", data=size).attrs["units"] = "mm"
        file["entry/plot/frames"] = frames
        file["entry/plot/angle"] = [0.0, 10, 20]
        frames.dims[0].attach_scale(file["entry/plot/angle"])
        file["entry/plot/soft"] = h5py.SoftLink(f"/{DETECTOR}/data")
        file["entry/plot/loop"] = file["entry"]
        file["entry/title"] = "wedge"
        file["entry"].attrs["default"] = "plot"
        file["entry/plot"].attrs.update(NX_class="NXdata", signal="frames")
    return path


@pytest.mark.parametrize("choice", ["", f"[/{DETECTOR}/data]", "[entry]", "[/ENTRY/Plot/frames]"])
def test_the_frames_are_found_by_default_or_by_path(scan, choice):
    image = read_image(f"{scan}{choice}")
    np.testing.assert_array_equal(image.data, FRAMES)
    assert (image.axes, image.unit, image.pixel_size) == ("QYX", "counts", (50, "um"))


def test_an_output_keeps_the_tree_its_links_and_its_attributes(scan, tmp_path):
    image = read_image(scan)
    write_image(output := tmp_path / "out.h5", image.data / 2, like=image, history="halved")
    with h5py.File(output) as file:
        frames = file[f"{DETECTOR}/data"]
        np.testing.assert_array_equal(frames, FRAMES / 2)
        assert frames == file["entry/plot/frames"] == file["entry/plot/soft"]
        assert (frames.attrs["exposure"], frames.attrs["note"]) == (0.5, "1e5 µs")
        assert frames.attrs["semiblind_history"].endswith("halved")
        assert frames.dims[0][0][:].tolist() == [0, 10, 20]
        assert (file["entry/title"][()], file[f"{DETECTOR}/dark"][:].sum()) == (b"wedge", 35)
        assert file["entry/plot"].attrs["NX_class"] == "NXdata"


def test_other_large_stacks_are_left_out_with_a_warning(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_LARGEST_COPY", 100)
    image = read_image(scan)
    with pytest.warns(SemiblindWarning, match="leaves out .*panel/dark"):
        write_image(tmp_path / "out.h5", image.data, like=image)


def test_the_calibration_survives_another_format(scan, tmp_path):
    image = read_image(scan)
    for name in "a.tif", "b.h5", "c.fits":
        write_image(tmp_path / name, image.data, like=image)
        image = read_image(tmp_path / name)
    assert image._header.spacing == {"X": (50, "um"), "Y": (100, "um")}
    assert image.unit == "counts"
    assert "exposure: 0.5" in image._header.notes
    np.testing.assert_array_equal(image.data, FRAMES)


def test_several_stacks_without_a_default_are_listed(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_dark"] = FRAMES, 0 * FRAMES
    with pytest.raises(InputError, match=r"0: /exchange/data \(3, 5, 7\); 1: /exchange/data_dark"):
        read_image(path)
    assert not read_image(f"{path}[data_dark]").data.any()


def test_packed_values_are_unpacked_once(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=FRAMES).attrs.update(scale_factor=2, _FillValue=4)
    image = read_image(path)
    write_image(path, image.data, like=image)
    np.testing.assert_array_equal(read_image(path).data, np.where(FRAMES == 4, np.nan, 2 * FRAMES))


@pytest.mark.parametrize("kind", ["virtual", "link"])
def test_frames_in_another_file_are_read_or_missed(tmp_path, kind):
    with h5py.File(part := tmp_path / "part.h5", "w") as file:
        file["frames"] = FRAMES
    with h5py.File(master := tmp_path / "master.h5", "w") as file:
        if kind == "link":
            file["data"] = h5py.ExternalLink("part.h5", "frames")
        else:
            layout = h5py.VirtualLayout(FRAMES.shape, "u2")
            layout[:] = h5py.VirtualSource("part.h5", "frames", FRAMES.shape)
            file.create_virtual_dataset("data", layout)
    image = read_image(master)
    write_image(tmp_path / "out.h5", image.data, like=image)
    part.unlink()
    np.testing.assert_array_equal(read_image(tmp_path / "out.h5").data, FRAMES)
    with pytest.raises(InputError, match="missing"):
        read_image(master)
