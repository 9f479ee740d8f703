"""The options that `estimate` hands on to `deconvolve`, from files to files."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from scripts.benchmarks.instruments import INSTRUMENTS, error, expose
from semiblind import load_psf
from semiblind.cli import main
from tests.imaging.reference import observe


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("semiblind.cli.fit_output.save_figure", lambda _, path: path.touch())


def run(line):
    assert main(line.split()) == 0


def save(name, image, corner=(0, 0), binning=1):
    """As a window on one detector, from the unbinned (row, column) `corner`."""
    cards = {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN"}
    for axis, start in zip("21", corner, strict=True):
        cards |= {f"CUNIT{axis}": "arcsec", f"CDELT{axis}": 0.6 * binning, f"CRVAL{axis}": 0.0}
        cards[f"CRPIX{axis}"] = 0.5 + (100 - start) / binning
    fits.writeto(name, image.astype("f4"), fits.Header(cards), overwrite=True)


@pytest.mark.parametrize("per_frame", [False, True])
def test_each_frame_gets_its_own_context_by_its_coordinates(per_frame, capsys):
    case = expose(INSTRUMENTS["cutout"], 160)
    names = {"f0": 0, "f1": 1, "science": -1}
    for name, index in names.items():
        frames, views = [*case.frames, case.science], [*case.contexts, case.science_context]
        save(f"{name}.fits", frames[index], np.multiply(case.origin, case.scale))
        save(f"wide_{name}.fits", views[index], binning=case.scale)
    np.save("dark", case.dark[:2])
    flags = "--context wide_f0.fits --context wide_f1.fits" + " --per-frame" * per_frame
    run(f"estimate f0.fits f1.fits --dark dark.npy {flags} -o fit")
    psf = "fit/frame_001/psf.json" if per_frame else "fit/psf.json"
    run(f"deconvolve science.fits --psf {psf} --context wide_science.fits -o clean.fits")
    assert error(case, fits.getdata("clean.fits")) < (0.03 if per_frame else 0.012)
    assert "context" not in capsys.readouterr().err
    run(f"deconvolve science.fits --psf {psf} -o without.fits")
    assert "fitted with a context" in capsys.readouterr().err


def test_a_glow_and_a_core_go_from_the_fit_to_the_correction(capsys):
    plain, case = (expose(INSTRUMENTS[name], 192) for name in ("stops", "sample"))
    arrays = {"open": plain.frames, "stops": case.frames, "twice": 2 * case.science}
    for name, values in (arrays | {"dark": case.dark, "flat": case.flat}).items():
        np.save(name, values.squeeze())
    common = "--dark dark.npy --flat flat.npy"
    run(f"estimate open.npy {common} --measure-core -o open")
    run(f"estimate stops.npy {common} --psf open/psf.json --background -o fit")
    line = "deconvolve twice.npy --flat flat.npy --psf fit/psf.json --dose 2"
    run(f"{line} --background fit/stops_background.npy -o clean.npy")
    run(f"{line} --background fit/stops_background.npy --sharpen -o sharp.npy")

    assert json.loads(Path("open/result.json").read_text())["core_fwhm"] == pytest.approx(3, 0.05)
    assert (load_psf("fit/psf.json")() == load_psf("open/psf.json")()).all()
    assert error(case, np.load("clean.npy")) < 0.015
    assert 0.01 < np.std(np.load("sharp.npy") - np.load("clean.npy")) < 0.1
    assert "The PSF was fitted" not in capsys.readouterr().err


def test_a_varying_psf_finds_a_cut_outs_place_by_its_reference_pixel():
    case = expose(INSTRUMENTS["varying"], 128)
    save("frames.fits", case.frames, (4, 10))
    save("part.fits", case.science[30:120, 8:70], (34, 18))
    np.save("dark", case.dark)
    run("estimate frames.fits --dark dark.npy --varying -o fit")
    for name, flags in {"found": "", "given": "--origin 8,30", "wrong": "--origin 60,0"}.items():
        run(f"deconvolve part.fits --psf fit/psf.json {flags} -o {name}.fits")
    found, given, wrong = (fits.getdata(f"{name}.fits") for name in ("found", "given", "wrong"))
    np.testing.assert_array_equal(found, given)
    assert np.abs(found - wrong).mean() > 1e-3


def test_a_known_psf_of_other_pixels_gets_a_warning(capsys):
    case = observe((32, 32), noise=0.01)
    np.save("dark", case.dark)
    save("fine.fits", case.frames)
    save("coarse.fits", case.frames, binning=2)
    run("estimate fine.fits --dark dark.npy --boundary periodic -o fit")
    run("estimate coarse.fits --dark dark.npy --psf fit/psf.json --offset -o again")
    assert "0.6 arcsec wide" in capsys.readouterr().err
    assert load_psf("again/psf.json").pixel_size == load_psf("fit/psf.json").pixel_size


def test_each_summary_names_its_frame(capsys):
    case = observe((32, 32), noise=0.01)
    np.save("frames.npy", case.frames)
    np.save("dark.npy", case.dark)
    run("estimate frames.npy --dark dark.npy --boundary periodic --per-frame -o fit")
    assert capsys.readouterr().out.startswith("frame_000: ")
