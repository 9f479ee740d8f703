import argparse
import shlex
import signal
import subprocess
import sys
import warnings
from importlib import import_module

import pytest

from semiblind import InputError, SemiblindWarning
from semiblind.cli import deconvolve, main
from semiblind.cli.app import COMMANDS, _parse

ARGV = ["deconvolve", "a.tif", "--psf", "psf.json", "-o", "out"]


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_imports_nothing_heavy(command):
    argv = [sys.executable, "-X", "importtime", "-m", "semiblind", *command, "--help"]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("usage: semiblind")
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "astropy", "matplotlib"}


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_ends_with_an_example_that_parses(capsys, command):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    example = shlex.split(capsys.readouterr().out.partition("\nExample: ")[2])
    assert example[: 1 + len(command)] == ["semiblind", *command]
    assert callable(_parse(example[1:]).run)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_has_a_description(command):
    parser = argparse.ArgumentParser()
    import_module(f"semiblind.cli.{command}").add_arguments(parser)
    assert [a.dest for a in parser._actions if a.help in (None, "", argparse.SUPPRESS)] == []


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([], "required: COMMAND"),
        (["sharpen"], "invalid choice"),
        (ARGV[:4], "required: -o/--output"),
        ([*ARGV, "--overw"], "unrecognized arguments: --overw; did you mean --overwrite?"),
        ([*ARGV, "--valid", ""], "after --valid is empty"),
        ([*ARGV, "--valid", "3,4,5"], "circle:3,4,5"),
        (["estimate", "a.tif", "--dark", "auto", "-o", "b.fits"], "needs a folder"),
        ([*ARGV, "--config", "none.toml"], "config file none.toml: No such file"),
    ],
)
def test_wrong_usage_gets_one_line(capsys, argv, message):
    assert main(argv) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_warnings_and_errors_are_plain_lines(monkeypatch, capsys):
    def run(args):
        for _ in range(2):
            warnings.warn("Look out.", SemiblindWarning, stacklevel=1)
        raise InputError("No good.")

    monkeypatch.setattr(deconvolve, "run", run)
    assert main(ARGV) == 2
    assert capsys.readouterr().err == "semiblind: warning: Look out.\nsemiblind: error: No good.\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_and_the_handler_is_restored(monkeypatch, capsys, number):
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(deconvolve, "run", lambda args: signal.raise_signal(number))
    # A shell starts a background job with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    assert main(ARGV) == 128 + number
    signal.signal(signal.SIGINT, inherited)
    assert capsys.readouterr().err == "semiblind: error: interrupted\n"
    assert signal.getsignal(signal.SIGTERM) is before
