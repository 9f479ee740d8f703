import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semiblind import InputError, SemiblindWarning
from semiblind._files import atomic_path, read_text
from semiblind._limits import check_pixels
from semiblind._staging import remove_abandoned


def read(path, limit=10_000):
    return read_text(path, limit=limit, what="table")


def test_an_atomic_file_appears_only_at_the_end_with_normal_permissions(tmp_path):
    target, plain = tmp_path / "a.txt", tmp_path / "b.txt"
    with atomic_path(target) as temporary:
        temporary.write_text("new")
        assert not target.exists()
    plain.touch()
    assert target.read_text() == "new"
    assert target.stat().st_mode == plain.stat().st_mode
    assert sorted(tmp_path.iterdir()) == [target, plain]


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    target = tmp_path / "a.txt"
    target.write_text("old")

    def interrupted():
        with atomic_path(target) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_only_what_dead_runs_left_is_removed(tmp_path):
    with atomic_path(tmp_path / "a.txt") as live:
        live.write_text("live")
        # A copy holds no lock, as the folder of a killed run does not.
        shutil.copytree(live.parents[1], tmp_path / f".partial-{'0' * 16}")
        (tmp_path / ".partial-mine").mkdir()
        remove_abandoned(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".partial-mine", "a.txt"]


def test_a_failed_write_names_the_path_asked_for(tmp_path):
    with (
        pytest.raises(InputError, match=r"a\.txt: its folder does not exist"),
        atomic_path(tmp_path / "none" / "a.txt") as temporary,
    ):
        temporary.touch()


@given(
    lines=st.lists(st.text("abc 1,;µé時", max_size=8), max_size=4),
    encoding=st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]),
    mark=st.sampled_from(["", "\ufeff"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_survives_encodings_and_line_ends(tmp_path_factory, lines, encoding, mark, newline):
    path = tmp_path_factory.mktemp("text") / "a.txt"
    path.write_bytes((mark + newline.join(["time", *lines])).encode(encoding))
    assert read(path) == "\n".join(["time", *lines])


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a").write_bytes("t (µs)".encode("cp1252"))
    with pytest.warns(SemiblindWarning, match="Windows-1252"):
        assert read(tmp_path / "a") == "t (µs)"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"\x89PNG\r\n\x1a\n\0\0", "binary"),
        (b"\xff\xfea\0b", "UTF-16"),
        (b"a" * 10_001, "limit of 10,000 bytes"),
    ],
    ids=["missing", "binary", "cut", "large"],
)
def test_unreadable_text_names_the_cause(tmp_path, content, cause):
    if content:
        (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a")


def test_the_pixel_limit_admits_real_frames_only():
    check_pixels((16384, 16384), "The frame")
    with pytest.raises(InputError, match="The frame has 100000 × 100000 pixels"):
        check_pixels((100_000, 100_000), "The frame")
