import argparse
from pathlib import Path

import pytest

from semiblind import InputError
from semiblind.cli import options
from semiblind.cli.config import parse_with_config
from semiblind.cli.sensor import add_sensor


@pytest.fixture
def parse(tmp_path):
    def parse(text, *flags, encoding="utf-8"):
        parser, other = argparse.ArgumentParser(), argparse.ArgumentParser()
        parser.add_argument("images", nargs="+", type=Path)
        parser.add_argument("--count", type=int, default=1)
        parser.add_argument("--limits", type=float, nargs=2)
        for add in options.add_output, options.add_general, options.add_computation, add_sensor:
            add(parser)
        other.add_argument("--dark")
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        argv = [*flags, "--config", str(tmp_path / "a.toml")]
        return parse_with_config({"deconvolve": parser, "estimate": other}, "deconvolve", argv)

    return parse


REQUIRED = ("in.tif", "-o", "out")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_keys_and_choices_take_any_spelling(parse, encoding):
    text = "Read_Noise = 3\r\nLOSS = 'Poisson'\r\nmemory = '2 GB'\r\nlimits = [1, 2]\r\n"
    args = parse(text, *REQUIRED, encoding=encoding)
    assert (args.read_noise, args.loss, args.memory, args.limits) == (3, "poisson", 2e9, [1, 2])


def test_flags_beat_the_commands_table_which_beats_the_top_level(parse):
    text = """
        gain = 1
        noise = 1
        count = 5
        despike = true
        valid = ['circle:1,1,1']
        [Deconvolve]
        gain = 2
        noise = 2
        [estimate]
        dark = 'auto'
    """
    flags = "--noise", "3", "--count", "1", "--no-despike", "--valid", "circle:2,2,2"
    args = parse(text, *REQUIRED, *flags)
    assert (args.gain, args.noise, args.count) == (2, 3, 1)
    assert (args.despike, args.valid) == (False, ["circle:2,2,2"])


def test_required_options_may_come_from_the_file_with_paths_relative_to_it(parse, tmp_path):
    text = "images = 'a.tif'\noutput = 'out'\nbias = 'dark.tif'\nvalid = ['m.png', 'circle:1,1,1']"
    args = parse(text)
    assert (args.images, args.output) == ([tmp_path / "a.tif"], tmp_path / "out")
    assert args.bias == [tmp_path / "dark.tif"]
    assert args.valid == [tmp_path / "m.png", "circle:1,1,1"]
    assert parse(text, "b.tif", "--quiet", "c.tif").images == [Path("b.tif"), Path("c.tif")]


def test_switches(parse):
    args = parse("overwrite = true\nquiet = false\nno-despike = true", *REQUIRED)
    assert (args.overwrite, args.quiet, args.despike) == (True, False, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("red-noise = 1", "unknown key 'red-noise'; did you mean 'read-noise'"),
        ("xyz = 1", "unknown key 'xyz'; use one of bias, count"),
        ("dark = 'auto'", r"move it to the table \[estimate\]"),
        ("[deconvolv]\ngain = 1", r"unknown table \[deconvolv\]; did you mean 'deconvolve'"),
        ("gain = 1\nGain = 2", "'gain' is set twice"),
        ("loss = 'l2'", "loss is 'l2'; use one of gaussian, poisson, huber"),
        ("count = 1.5", "count is 1.5, which is not a valid int"),
        ("gain = true", "gain is True; give one number"),
        ("gain = [1]", "give one number"),
        ("limits = 1", "limits has 1 values; give 2"),
        ("overwrite = 'no'", "use true or false"),
        ("memory = 'lots'", "memory: 'lots' is not a size"),
        ("gain = 1,5", "not valid TOML.*line 1"),
        ('bias = "C:\\Users\\dark.tif"', "single quotes"),
        pytest.param("#" * 2**21, "larger than the limit", id="large"),
    ],
)
def test_a_mistake_gets_one_clear_message(parse, text, message):
    with pytest.raises(InputError, match=rf"a\.toml.*{message}"):
        parse(text, *REQUIRED)
