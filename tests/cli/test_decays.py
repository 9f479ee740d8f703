import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

from semiblind import fit_decays
from semiblind.cli import main
from semiblind.io import read_image
from semiblind.io.tables import read_decays

TIME = 0.05 * np.arange(120)


@pytest.fixture
def counts(rng):
    return rng.poisson(rng.uniform(50, 400, (5, 6, 2)) @ np.exp(-np.outer([0.6, 3], TIME)))


@pytest.fixture
def table(tmp_path, counts):
    path = tmp_path / "curves.csv"
    header = "time (ns),=A1,b,c,d,e,f"
    np.savetxt(path, np.c_[TIME, counts[0].T], "%g", ",", header=header, comments="")
    return path


def run(source, folder, *options):
    return main(["decays", str(source), "--components", "2", "-o", str(folder), *map(str, options)])


def results(folder):
    with (folder / "amplitudes.csv").open(encoding="utf-8-sig", newline="") as file:
        return json.loads((folder / "result.json").read_text()), list(csv.DictReader(file))


def test_a_table_gives_the_librarys_fit(table, counts, tmp_path, capsys):
    assert run(table, tmp_path / "out") == 0
    result, rows = results(tmp_path / "out")
    expected = fit_decays(TIME, counts[0], components=2)
    assert result["rates"] == pytest.approx(expected.rates)
    assert result["stderr"]["lifetimes"] == pytest.approx(expected.stderr["lifetimes"])
    assert result["time_unit"] == "ns"
    assert [row["curve"] for row in rows] == ["'=A1", *"bcdef"]
    assert [float(row["amplitude_2"]) for row in rows] == pytest.approx(expected.amplitudes[:, 1])
    assert (tmp_path / "out/fit.png").read_bytes().startswith(b"\x89PNG")
    assert f"rate {expected.rates[0]:.5g}" in capsys.readouterr().out


@pytest.mark.parametrize("form", ["npy", "named", "told", "pages"])
def test_an_image_gives_a_map(counts, tmp_path, capsys, form):
    path = tmp_path / ("cube.npy" if form == "npy" else "cube.tif")
    if form == "npy":
        np.save(path, counts)
    else:
        pages = np.moveaxis(counts, 2, 0).astype(np.uint16)
        tifffile.imwrite(path, pages, metadata={"named": {"axes": "TYX"}, "pages": {}}.get(form))

    options = ["--axes", "TYX"] if form == "told" else []
    assert run(path, tmp_path / "out", "--time-step", 0.05, *options) == 0

    expected = fit_decays(TIME, counts, components=2).mean_lifetime
    row = results(tmp_path / "out")[1][8]
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out/mean_lifetime.tif"), expected, 1e-6)
    assert float(row["mean_lifetime"]) == pytest.approx(expected[int(row["y"]), int(row["x"])])
    assert ("--axes" in capsys.readouterr().err) == (form == "npy")


def test_a_fit_that_is_cut_short_is_written_and_exits_1(table, tmp_path, capsys):
    config = Path(__file__).parents[2] / "configs/decays.toml"
    assert run(table, tmp_path / "out", "--max-iterations", 1, "--config", config, "-q") == 1
    assert not results(tmp_path / "out")[0]["converged"]
    assert "Not converged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,a\n0,9\n1,5\n2,-1\n3,1\n", [], "negative values"),
        ("t,a\n0,9\n1,5\n2,1\n", [], "2 components are too many"),
        ("t,a,b\n0,9,9\n1,5\n2,1,1\n", [], "ragged: line 3"),
        ("9\n5\n2\n1\n", [], "--time-step"),
        ("t,a\n0,9\n2,5\n4,2\n6,1\n", ["--time-step", 1], "its own times"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, capsys, text, options, message):
    (tmp_path / "bad.csv").write_text(text)
    assert run(tmp_path / "bad.csv", tmp_path / "out", *options) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_irf_at_other_times_is_refused(table, tmp_path, capsys):
    np.savetxt(tmp_path / "irf.txt", np.c_[1000 * TIME, TIME < 0.2])
    assert run(table, tmp_path / "out", "--irf", tmp_path / "irf.txt") == 2
    assert "same unit" in capsys.readouterr().err


def test_atto550_gives_its_published_lifetimes(data, tmp_path):
    folder = data / "decays/atto550"
    options = "--irf", folder / "irf.txt", "--loss", "gaussian"
    assert run(folder / "Atto550_DNA.txt", tmp_path, *options) == 0
    result, _ = results(tmp_path)
    assert result["lifetimes"] == pytest.approx([3.89, 1.01], rel=0.02)
    assert result["shift"] == pytest.approx(0.11, abs=0.01)


def pulse(time):
    return np.exp(-(((time - 1) / 0.15) ** 2))


@pytest.fixture
def repeated(rng):
    """Lifetimes of 3 and 0.4, with a pulse every 6."""
    tails = np.exp(-np.outer([1 / 3, 2.5], np.arange(2400) * 0.05)).reshape(2, 20, 120).sum((0, 1))
    return rng.poisson(2e4 * np.fft.irfft(np.fft.rfft(tails) * np.fft.rfft(pulse(TIME))))


@pytest.mark.parametrize("form", ["Prompt", "IRF (counts)", "another step", "npy"])
def test_an_irf_from_a_column_or_a_file_of_its_own(tmp_path, repeated, form):
    options, columns = ["--period", 6], {"time_ns": TIME, "Decay": repeated}
    if form == "another step":
        fine = np.arange(200, 3000, 8)
        np.savetxt(tmp_path / "irf.txt", np.c_[fine, pulse(fine / 1000)], header="t/ps irf")
        options += ["--irf", tmp_path / "irf.txt"]
    elif form == "npy":
        np.save(tmp_path / "irf.npy", pulse(TIME))
        options += ["--irf", tmp_path / "irf.npy"]
    else:
        columns[form] = 5000 * pulse(TIME)
    values, header = np.transpose(list(columns.values())), ",".join(columns)
    np.savetxt(tmp_path / "a.csv", values, "%g", ",", header=header, comments="")
    assert run(tmp_path / "a.csv", tmp_path / "out", *options) == 0
    result, rows = results(tmp_path / "out")
    assert result["lifetimes"] == pytest.approx([3, 0.4], rel=0.03)
    assert [row["curve"] for row in rows] == ["Decay"]


@pytest.mark.parametrize("layout", ["one", "rows", "columns", "table", "time first"])
def test_the_axis_of_time_is_found_in_an_array(tmp_path, counts, layout):
    arrays = {"one": counts[0, 0], "rows": counts[0], "columns": counts[0].T}
    arrays |= {"table": np.c_[TIME, counts[0].T], "time first": np.moveaxis(counts, 2, 0)}
    np.save(tmp_path / "a.npy", arrays[layout])
    step = None if layout == "table" else 0.05
    with warnings.catch_warnings(action="ignore"):
        time, table = read_decays(tmp_path / "a.npy", time_step=step, axes=None, series=None)
    expected = {"one": counts[0, :1], "time first": counts}.get(layout, counts[0])
    np.testing.assert_array_equal(table.counts, expected)
    np.testing.assert_allclose(time, TIME)


def test_a_map_keeps_its_pixel_size_with_a_held_lifetime_and_little_memory(tmp_path, counts):
    pages, metadata = np.moveaxis(counts, 2, 0).astype("u2"), {"unit": "um", "axes": "TYX"}
    tifffile.imwrite(tmp_path / "a.tif", pages, imagej=True, resolution=(5, 5), metadata=metadata)
    options = "--time-step", 0.05, "--memory", "100kB", "--bounds", "Lifetimes[0] = 1.7, 1.7"
    assert run(tmp_path / "a.tif", tmp_path / "out", *options) == 0
    assert results(tmp_path / "out")[0]["lifetimes"][0] == pytest.approx(1.7)
    assert read_image(tmp_path / "out/mean_lifetime.tif").pixel_size == (pytest.approx(0.2), "um")
