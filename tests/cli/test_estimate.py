import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import sunpy.map
import tifffile
from aiapy.psf import deconvolve as aia_deconvolve
from astropy.io import fits

from semiblind import load_psf
from semiblind.cli import main
from semiblind.io import read_image, write_image
from tests.imaging.reference import blur, l1, observe, power_law

ROOT = Path(__file__).parents[2]
FITTED = {"psf.json", "kernel.tif", "kernel.fits", "dark_used.tif", "result.json", "report.png"}


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = observe(noise=0.002, sky=5)
    write_image("frames.tif", case.frames.astype("f4"), pixel_size=(2, "um"))
    tifffile.imwrite("dark.tif", case.dark.astype("u1"), photometric="minisblack")
    return case


def estimate(*flags, frames="frames.tif", dark="dark.tif"):
    return main(["estimate", frames, "--dark", dark, "--boundary", "periodic", "-o", "fit", *flags])


def test_it_writes_a_psf_that_deconvolve_takes(case, capsys):
    assert estimate() == 0
    assert main(["deconvolve", "frames.tif", "--psf", "fit/psf.json", "-o", "clean.tif"]) == 0

    psf, result = load_psf("fit/psf.json"), json.loads(Path("fit/result.json").read_text())
    assert {path.name for path in Path("fit").iterdir()} == {*FITTED, "frames_corrected.tif"}
    assert l1(psf, case.kernel) < 2e-3
    assert (psf.boundary, psf.pixel_size) == ("periodic", (2, "um"))
    assert result["stderr"]["alpha"] == psf.stderr["alpha"] > 0
    assert abs(result["unexplained"]) < 0.01
    np.testing.assert_allclose(tifffile.imread("fit/kernel.tif"), psf.kernel())
    for name in ("fit/frames_corrected.tif", "clean.tif"):
        np.testing.assert_allclose(tifffile.imread(name), case.scene, atol=0.05)
    assert "Self-check" in capsys.readouterr().out


def test_aiapy_takes_the_fits_kernel_without_a_shift(case):
    estimate("--no-self-check")
    image = sunpy.map.Map(case.frames[0], {"cunit1": "arcsec", "cunit2": "arcsec"})
    clean = aia_deconvolve(image, psf=fits.getdata("fit/kernel.fits"), use_gpu=False).data
    assert np.linalg.norm(clean - case.scene[0]) < 0.01 * np.linalg.norm(case.scene[0])


@pytest.mark.parametrize(("boundary", "cropped"), [("reflect", True), ("periodic", False)])
def test_a_cropped_kernel_is_not_taken_for_the_psf_in_silence(case, boundary, cropped, capsys):
    write_image("frames.tif", observe(boundary=boundary, noise=0.01, sky=5).frames.astype("f4"))
    estimate("--no-self-check", "--boundary", boundary)
    assert main(["deconvolve", "frames.tif", "--psf", "fit/kernel.fits", "-o", "clean.tif"]) == 0
    assert ("under-corrects" in capsys.readouterr().err) == cropped


def test_each_file_can_have_its_own_mask_and_its_own_psf(case):
    for number, alpha in enumerate((0.6, 0.8)):
        write_image(
            f"f{number}.fits", blur(case.scene[number], power_law((64, 64), alpha), "periodic")
        )
        write_image(f"m{number}.tif", case.dark[number])
    assert estimate("--per-frame", "--no-self-check", frames="f?.fits", dark="m?.tif") == 0
    alphas = [load_psf(f"fit/frame_00{number}/psf.json").alpha for number in range(2)]
    np.testing.assert_allclose(alphas, [0.6, 0.8], atol=1e-5)
    np.testing.assert_allclose(fits.getdata("fit/f1_corrected.fits"), case.scene[1], atol=1e-3)


def test_the_model_flags_reach_the_fit(case):
    flags = "--alpha 0.7 --freeze alpha --beta 2 2 2 --bounds beta=2.2,4 --elliptical --offset"
    estimate(*flags.split(), "--no-self-check")
    psf = load_psf("fit/psf.json")
    assert (psf.alpha, len(psf.beta), psf.beta.min()) == (0.7, 3, pytest.approx(2.2))
    assert psf.stderr["ellipticity"].all()
    assert json.loads(Path("fit/result.json").read_text())["stderr"]["offset"] > 0


@pytest.mark.parametrize(("flags", "count"), [("--beta 2.5", 12), ("--beta 2.5 --segments 1", 1)])
def test_one_exponent_is_the_start_for_all(case, flags, count):
    estimate(*flags.split(), "--no-self-check")
    assert len(load_psf("fit/psf.json").beta) == count


def test_a_fit_that_did_not_converge_is_written_and_exits_with_1(case, capsys):
    write_image("frames.tif", observe(noise=0.1).frames)
    assert estimate("--strict", "--max-iterations", "1", "--quiet") == 1
    assert Path("fit/psf.json").exists()
    assert "Not converged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda: write_image("dark.tif", np.eye(60)), "shape (60, 60)"),
        (lambda: write_image("dark.tif", np.zeros((64, 64))), "empty"),
        (lambda: write_image("dark.tif", np.ones((64, 64))), "full"),
        (lambda: Path("frames.tif").write_text("no image"), "frames.tif"),
        (lambda: Path("fit.toml").write_text("boundry = 'zero'"), "boundry"),
        (lambda: Path("fit.toml").write_text("valid = ''"), "valid is empty"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(case, change, cause, capsys):
    Path("fit.toml").write_text("")
    change()
    assert estimate("--config", "fit.toml") == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert not Path("fit").exists()


def test_files_of_different_shapes_are_named(case, capsys):
    write_image("frames_2.tif", np.ones((60, 64)))
    assert estimate(frames="frames*.tif") == 2
    assert "frames_2.tif has frames of shape (60, 64)" in capsys.readouterr().err


def test_an_earlier_fit_is_kept(case, capsys):
    Path("fit").mkdir()
    Path("fit/psf.json").write_text("mine")
    assert estimate() == 2
    assert Path("fit/psf.json").read_text() == "mine"
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["solar_transit", "lab_occulter"])
def test_the_configs_work_for_the_command_and_for_the_script(case, name, monkeypatch):
    config = str(ROOT / "configs" / f"{name}.toml")
    write_image("one.tif", observe((80, 80), "reflect", noise=0.01, sky=30).frames[1].astype("f4"))
    assert main(["estimate", "one.tif", "--config", config, "-o", "command"]) == 0
    monkeypatch.setattr(sys, "argv", ["", config, "script", "one.tif"])
    runpy.run_path(ROOT / "scripts" / "estimate_psf.py")
    assert l1(load_psf("script/psf.json"), load_psf("command/psf.json").kernel().numpy()) < 1e-6


def test_the_demo_recovers_its_psf(tmp_path, capsys):
    assert main(["demo", "--size", "96", "-o", str(tmp_path)]) == 0
    error = json.loads((tmp_path / "result.json").read_text())["psf_l1_error"]
    assert error < 5e-3
    assert f"{error:.2e}" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} > {*FITTED, "frames_corrected.tif"}


@pytest.mark.parametrize("dark", ["circle:83.84,204.41,26", "auto"])
def test_venus(data, tmp_path, dark):
    frame, fit = str(data / "solar" / "xrt_venus_20120605_215839.fits"), tmp_path / "fit"
    assert main(["estimate", frame, "--dark", dark, "-o", str(fit)]) == 0
    clean = tmp_path / "clean.fits"
    assert main(["deconvolve", frame, "--psf", str(fit / "psf.json"), "-o", str(clean)]) == 0

    result, mask = json.loads((fit / "result.json").read_text()), read_image(fit / "dark_used.tif")
    rows, columns = mask.data.nonzero()
    assert np.hypot(columns - 83.84, rows - 204.41).max() < 27
    assert result["boundary"] == "reflect"
    assert abs(result["unexplained"]) < 0.1
    assert any("alpha is poorly known" in note for note in result["notes"])
    assert result["parameters"]["alpha"] > 0.55
    assert result["stray_light"]["radius_in_unit"] == pytest.approx(10.3, abs=0.1)
    assert (
        fits.getdata(clean)[rows, columns].mean() < 0.1 * fits.getdata(frame)[rows, columns].mean()
    )


def test_the_neutron_square(data, tmp_path):
    frame, bias = (str(data / "neutron" / f"neutron_edge{n}.tif") for n in ("20mm_0000", "_dc"))
    assert main(["estimate", frame, "--dark", "auto", "--bias", bias, "-o", str(tmp_path)]) == 0
    assert abs(json.loads((tmp_path / "result.json").read_text())["unexplained"]) < 0.1
