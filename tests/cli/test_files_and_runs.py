"""Commands on awkward files, consoles and machines."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from astropy.io import fits

from semiblind import InputError
from semiblind.cli import demo, main
from semiblind.cli.results import output_folder
from semiblind.io import read_image, write_image

FRAMES = np.random.default_rng(0).uniform(10, 20, (3, 8, 9))


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", FRAMES)
    np.save("k.npy", np.ones((1, 1)))


@pytest.fixture
def deconvolve(capsys):
    def run(line, status=0):
        assert main(["deconvolve", *line.split()]) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


def test_each_named_file_may_choose_its_image_and_the_run_resumes(deconvolve):
    kernel = fits.ImageHDU(np.ones((1, 1)), name="DET")
    fits.HDUList([fits.PrimaryHDU(np.ones((3, 3))), kernel]).writeto("psf.fits")
    with h5py.File("scan.h5", "w") as file:
        file["a/data"], file["a/dark"], file["a/other"] = FRAMES + 5, np.full((8, 9), 5), FRAMES
    rest = "--psf psf.fits[det] --bias scan.h5[/a/dark] -o out --resume"
    deconvolve(f"scan.h5[/a/data] {rest}")
    with h5py.File("out/scan.h5") as file:
        np.testing.assert_allclose(file["a/data"], FRAMES, rtol=1e-3)
    assert "Already done" in deconvolve(f"scan.h5[/a/data] {rest}")
    assert "was not made from" in deconvolve(f"scan.h5[/a/other] {rest}", 2)
    assert "would lose" in deconvolve("scan.h5[/a/data] --psf k.npy -o . --overwrite", 2)


@pytest.mark.parametrize("output", ["k.npy", "dark.npy", "valid.npy"])
def test_a_calibration_file_is_never_replaced(deconvolve, output):
    for name in "dark.npy", "valid.npy":
        np.save(name, np.ones((8, 9)))
    line = f"in.npy --psf k.npy --bias dark.npy --valid valid.npy -o {output} --overwrite"
    assert "choose another output" in deconvolve(line, 2)
    assert (np.load(output) == 1).all()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("suffix", [".npy", ".tif", ".fits", ".h5", ".ome.tif"])
def test_names_that_are_not_utf8_work(deconvolve, suffix):
    name = os.fsdecode(b"caf\xe9")
    Path("k.npy").rename(f"{name}.npy")
    deconvolve(f"in.npy --psf {name}.npy -o {name}2{suffix}")
    np.testing.assert_allclose(read_image(f"{name}2{suffix}").data, FRAMES, rtol=1e-3)


def test_a_scheduler_without_workers_is_reported_at_once(deconvolve, monkeypatch):
    distributed = pytest.importorskip("distributed")
    for name in "_GRACE_SECONDS", "_WORKER_SECONDS":
        monkeypatch.setattr(f"semiblind.jobs.cluster.{name}", 0.1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=0, processes=False, **local) as cluster:
        printed = deconvolve(f"in.npy --psf k.npy -o o --scheduler {cluster.scheduler_address}", 2)
    assert "no workers; waiting" in printed


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        torch.OutOfMemoryError("CUDA"),
        RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
)
def test_running_out_of_memory_is_one_line_and_status_2(monkeypatch, capsys, error):
    def run(args):
        raise error

    monkeypatch.setattr(demo, "run", run)
    assert main(["demo", "-o", "o"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Out of memory" in line


def test_a_console_without_our_signs_gets_them_spelt_out(monkeypatch):
    monkeypatch.setattr(demo, "run", lambda args: print("3 × 4 ± 1 時", end="") or 0)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1251"))
    assert main(["demo", "-o", "o"]) == 0
    assert console.buffer.getvalue().decode("cp1251") == r"3 x 4 ± 1 \u6642"


def test_a_full_disk_is_reported_by_the_name_that_the_file_would_have_had(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with (
        pytest.raises(InputError, match=r"^Cannot write fit.a\.tif: No space"),
        output_folder(Path("fit"), [], overwrite=False) as folder,
    ):
        write_image(folder / "a.tif", FRAMES)
    with (
        pytest.raises(InputError, match=r"^Cannot write in fit: No space"),
        output_folder(Path("fit"), [], overwrite=False),
    ):
        full()


def test_a_run_removes_what_a_killed_one_left_and_spares_a_live_one(deconvolve):
    Path("out").mkdir()
    code = (
        "import pathlib, semiblind._staging as s\n"
        "with s.staging_folder(pathlib.Path('out')): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    root = {"PYTHONPATH": str(Path(demo.__file__).parents[2])}
    with subprocess.Popen([sys.executable, "-c", code], env=os.environ | root, **pipes) as other:
        other.stdout.readline()
        deconvolve("in.npy --psf k.npy -o out")
        assert len(list(Path("out").glob(".partial-*"))) == 1
        other.kill()
    with output_folder(Path("out"), [], overwrite=False):
        pass
    assert not list(Path("out").glob(".partial-*"))


def test_a_fits_file_is_read_without_the_other_formats_libraries():
    write_image("a.fits", FRAMES)
    code = (
        "import sys, semiblind.io.masks, semiblind.io.stack; semiblind.io.read_image('a.fits');"
        "print(*sys.modules)"
    )
    root = {"PYTHONPATH": str(Path(demo.__file__).parents[2])}
    loaded = subprocess.check_output([sys.executable, "-c", code], env=os.environ | root, text=True)
    unwanted = {"tifffile", "imagecodecs", "PIL", "regions", "h5py", "pydicom", "astropy.wcs"}
    assert not unwanted & set(loaded.split())
