import json

import numpy as np
import pytest
import torch

from semiblind import InputError
from semiblind.cli.results import output_folder, write_json

NAMES = ["a.txt", "frames/b.txt"]


def write(folder, text, *, overwrite=False, then=None):
    with output_folder(folder, NAMES, overwrite=overwrite) as staging:
        (staging / "frames").mkdir()
        for name in NAMES:
            (staging / name).write_text(text)
        if then:
            raise then


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_text()
        for path in folder.rglob("*")
    }


def test_results_join_what_is_in_the_folder(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    write(tmp_path, "old")
    write(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == {"mine.txt": "mine", "frames": False} | dict.fromkeys(NAMES, "new")


def test_a_clash_is_found_before_the_work(tmp_path):
    write(tmp_path, "old")
    with pytest.raises(InputError, match=r"a\.txt and 1 more exist; use --overwrite"):
        write(tmp_path, "new", then=AssertionError)


def test_a_failed_run_leaves_no_new_folder_and_keeps_old_results(tmp_path):
    write(tmp_path, "old")
    before = contents(tmp_path)
    for folder in tmp_path, tmp_path / "new" / "fit":
        with pytest.raises(KeyboardInterrupt):
            write(folder, "new", overwrite=True, then=KeyboardInterrupt)
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "fit").touch()
    with pytest.raises(InputError, match="a file has that name"):
        write(tmp_path / "fit", "new")


def test_json_is_strict(tmp_path):
    content = {"a": np.array([1, np.nan]), "b": {"c": torch.tensor(np.inf), "d": np.bool_(True)}}
    write_json(tmp_path / "result.json", content)
    assert json.loads((tmp_path / "result.json").read_text()) == {
        "format_version": 1,
        "a": [1, None],
        "b": {"c": None, "d": True},
    }
