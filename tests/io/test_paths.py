from pathlib import Path

import pytest

from semiblind import InputError
from semiblind.io.paths import find_images, plan_outputs


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "night [1]"
    folder.mkdir()
    for name in "f10.tif", "f2.TIF", "f3.fits.gz", "._f2.TIF", "notes.txt":
        (folder / name).touch()
    return folder


def names(paths):
    return [path.name for path in paths]


def test_folders_and_patterns_expand_in_natural_order(folder):
    assert names(find_images([folder])) == ["f2.TIF", "f3.fits.gz", "f10.tif"]
    assert names(find_images([folder / "f?.*"])) == ["f2.TIF", "f3.fits.gz"]
    assert names(find_images([folder.parent / "**/*.tif"])) == ["f10.tif"]


def test_a_list_keeps_its_order_and_loses_repeats(folder):
    assert names(find_images([folder / "f10.tif", folder])) == ["f10.tif", "f2.TIF", "f3.fits.gz"]


def test_finding_nothing_is_an_error(folder):
    with pytest.raises(InputError, match="matches no"):
        find_images([folder / "*.png"])
    with pytest.raises(InputError, match="holds no"):
        find_images([folder.parent])


def test_outputs_keep_their_stems():
    expected = {
        "a.FTS": "a.FTS",
        "b.ome.tif": "b.ome.tif",
        "c.fits.gz": "c.fits",
        "d.fits.fz": "d.fits",
        "e.1.PNG": "e.1.tif",
        "f.001": "f.001.tif",
    }
    plan = plan_outputs(list(map(Path, expected)), Path("out"))
    assert plan == {Path(source): Path("out", target) for source, target in expected.items()}


@pytest.mark.parametrize("other", ["b/a.tif", "a.png", "A.TIF"])
def test_two_inputs_never_share_an_output(other):
    with pytest.raises(InputError, match="would both be written"):
        plan_outputs([Path("a.tif"), Path(other)], Path("out"))


def test_several_inputs_need_a_folder():
    with pytest.raises(InputError, match="give a folder"):
        plan_outputs([Path("a.tif"), Path("b.tif")], Path("out.tif"))
