"""Imports run one way, and the heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import semiblind

PACKAGE = Path(semiblind.__file__).parent
SOURCES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")
BELOW = {
    "optim": set(),
    "imaging": {"optim"},
    "decays": {"optim"},
    "transforms": {"imaging"},
    "io": {"imaging", "decays", "optim"},
    "plots": {"imaging", "decays", "optim"},
    "cli": {"io", "plots", "imaging", "decays", "optim"},
    "__main__": {"cli"},
}


def imports(node, function=None):
    """Each layer that is imported, with the function in which that happens."""
    if isinstance(node, ast.ImportFrom | ast.Import):
        assert not getattr(node, "level", 0), "a relative import"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for parts in ((prefix + alias.name).split(".") for alias in node.names):
            if parts[0] == "semiblind" and parts[1:]:
                yield semiblind._HOMES.get(parts[1], parts[1]).partition(".")[0], function
    for child in ast.iter_child_nodes(node):
        yield from imports(child, node.name if isinstance(node, ast.FunctionDef) else function)


def test_imports_run_one_way():
    upward = []
    for path in SOURCES:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for target, function in imports(ast.parse(path.read_text(encoding="utf-8"))):
            shows_itself = target == "plots" and function in ("plot", "_repr_html_")
            allowed = target in (layer, *BELOW.get(layer, ())) or target.startswith("_")
            if not (allowed or shows_itself):
                upward.append(f"{path.relative_to(PACKAGE)} imports {target}")
    assert len(SOURCES) > 50
    assert upward == []


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import semiblind", "torch"),
        ("from semiblind import *", "torchvision matplotlib astropy dask"),
    ],
)
def test_heavy_libraries_load_only_when_used(code, unwanted):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not set(loaded) & set(unwanted.split())


def test_every_public_name_is_in_the_api_page():
    page = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    modules = (semiblind, semiblind.io, semiblind.optim, semiblind.transforms)
    names = [getattr(module, name) and name for module in modules for name in module.__all__]
    assert [name for name in names if f"`{name}" not in page] == []
