"""What each release offered and stored still works. A release is a folder beside this file."""

import inspect
import json
import pickle
import pkgutil
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch

import semiblind
from semiblind.cli import main
from semiblind.cli.app import _parse

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
# What a command needs besides its config file.
OPERANDS = {"estimate": ["x"], "deconvolve": ["x", "--psf", "psf.json"], "decays": ["x"]}


def entries(section):
    return [
        pytest.param(name, promised, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, promised in json.loads((release / "interface.json").read_text())[section].items()
    ]


def files(*patterns, but=""):
    paths = [path for release in RELEASES for p in patterns for path in sorted(release.glob(p))]
    paths = [path for path in paths if not (but and but in path.name)]
    assert paths
    return [pytest.param(path, id=str(path.relative_to(Path(__file__).parent))) for path in paths]


def expected(path, what):
    with np.load(path.parent / "expected.npz") as arrays:
        return arrays.get(what if what == "frame" else f"{path.name.partition('.')[0]}_{what}")


def assert_corrects(deconvolve, path):
    wanted = expected(path, "corrected")
    found = deconvolve(expected(path, "frame"))
    assert np.linalg.norm(found - wanted) < 1e-4 * np.linalg.norm(wanted)


@pytest.mark.parametrize(("name", "promised"), entries("names"))
def test_a_name_keeps_its_arguments_and_attributes(name, promised):
    found = pkgutil.resolve_name(name)
    members = {*dir(found), *getattr(found, "__dataclass_fields__", ())}
    assert set(promised.get("attributes", ())) <= members
    if inspect.isclass(found) and (issubclass(found, Exception) or hasattr(found, "__members__")):
        return  # Python owns the signatures of these
    parameters = inspect.signature(found).parameters
    positional = [p.name for p in parameters.values() if p.kind in POSITIONAL]
    required = {p.name for p in parameters.values() if p.default is p.empty}
    required -= {p.name for p in parameters.values() if p.kind in VARIADIC}
    assert positional[: len(promised["positional"])] == promised["positional"]
    assert set(promised["keywords"]) <= set(parameters)
    assert required <= set(promised["required"])


@pytest.mark.parametrize(("command", "flags"), entries("flags"))
def test_a_command_keeps_its_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", capsys.readouterr().out))


@pytest.mark.parametrize("path", files("*.psf.json", "*.pt", but="state_dict"))
def test_a_stored_psf_opens_whole(path):
    is_json = path.suffix == ".json"
    psf = semiblind.load_psf(path) if is_json else torch.load(path, weights_only=False)
    np.testing.assert_allclose(psf.kernel().detach(), expected(path, "kernel"), atol=1e-14)
    assert_corrects(lambda frame: semiblind.deconvolve(frame, psf), path)
    if (covariance := expected(path, "covariance")) is not None:
        np.testing.assert_allclose(psf.covariance, covariance, rtol=1e-12)
    stored = json.loads(path.with_name(f"{path.name.partition('.')[0]}.psf.json").read_text())
    size = stored["pixel_size"]
    assert psf.boundary == stored["boundary"]
    assert psf.pixel_size == (size and (size["value"], size["unit"]))


@pytest.mark.parametrize("path", files("*.state_dict.pt"))
def test_a_state_dict_loads_strictly(path):
    psf = semiblind.load_psf(path.with_name(f"{path.name.partition('.')[0]}.psf.json"))
    for value in psf.state_dict().values():
        value.zero_()
    psf.load_state_dict(torch.load(path))
    np.testing.assert_allclose(psf.kernel(), expected(path, "kernel"), atol=1e-14)


@pytest.mark.parametrize("path", files("*.deconvolver.pickle"))
def test_a_pickled_deconvolver_still_corrects(path):
    assert_corrects(pickle.loads(path.read_bytes()), path)


@pytest.mark.parametrize("path", files("configs/*.toml"))
def test_a_config_is_still_read(path):
    ((command, table),) = tomllib.loads(path.read_text()).items()
    args = _parse([command, *OPERANDS[command], "--config", str(path), "-o", "out"])
    for key, value in table.items():
        found = getattr(args, key.replace("-", "_"))
        assert found is not None
        if key not in ("memory", "bounds"):  # these are parsed into other forms
            assert found in (value, [value])


def keys(value, path=()):
    """Every key, with the keys that lead to it. The first item stands for a list."""
    if isinstance(value, list):
        return keys(value[0], path) if value else set()
    items = value.items() if isinstance(value, dict) else ()
    return {found for key, item in items for found in {(*path, key), *keys(item, (*path, key))}}


@pytest.mark.parametrize("path", files("result.json"))
def test_the_result_keeps_its_keys(path, tmp_path):
    assert main(["demo", "--size", "48", "--quiet", "-o", str(tmp_path)]) == 0
    written = json.loads((tmp_path / "result.json").read_text())
    assert keys(json.loads(path.read_text())) <= keys(written)
