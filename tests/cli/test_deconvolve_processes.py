"""Runs that are interrupted, or spread over a cluster on this machine's loopback interface."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from semiblind.cli import main

NAMES = [f"{number}.npy" for number in range(4)]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A folder with inputs, a kernel, and the outputs of one undisturbed process."""
    folder = tmp_path_factory.mktemp("source")
    (folder / "in").mkdir()
    rng = np.random.default_rng(0)
    for name in NAMES:
        np.save(folder / "in" / name, rng.uniform(10, 100, (12, 128, 128)))
    np.save(folder / "kernel.npy", np.pad([[40.0]], 1, constant_values=1))
    assert main(command(folder, folder / "expected")) == 0
    return folder


def command(source, output, *flags):
    paths = [source / "in", "--psf", source / "kernel.npy", "-o", output]
    return ["deconvolve", *map(str, paths), "--memory", "8MB", *flags]


def assert_complete(output, source):
    assert sorted(path.name for path in output.iterdir()) == NAMES
    for name in NAMES:
        np.testing.assert_array_equal(np.load(output / name), np.load(source / "expected" / name))


def freeze_while_writing(process, output, running, *, after=0, partials=1):
    """Stop `process` at a moment when `after` outputs are done and `partials` are half written."""
    while running():
        process.suspend()
        while process.status() != psutil.STATUS_STOPPED:
            time.sleep(0.001)
        done, partial = (list(output.glob(pattern)) for pattern in ("?.npy", ".partial-*"))
        if len(done) >= after and len(partial) >= partials:
            return
        process.resume()
        time.sleep(0.005)
    pytest.fail("The run ended before it could be interrupted.")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_an_interrupted_run_resumes_to_the_same_result(source, tmp_path, capsys, name):
    argv = [sys.executable, "-m", "semiblind", *command(source, tmp_path)]
    with psutil.Popen(argv, stderr=subprocess.PIPE, text=True) as process:
        freeze_while_writing(process, tmp_path, lambda: process.poll() is None, after=1)
        process.send_signal(getattr(signal, name))
        process.resume()
        error = process.communicate()[1]
    if name == "SIGTERM":
        assert (process.returncode, error) == (143, "semiblind: error: interrupted\n")
        assert {path.name for path in tmp_path.iterdir()} < set(NAMES)
    assert main(command(source, tmp_path, "--resume")) == 0
    assert "Already done" in capsys.readouterr().out
    assert_complete(tmp_path, source)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_single_process_result(source, client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)  # which the workers do not follow
    flags = "--scheduler", client.scheduler.address
    assert main(command(source, "out", *flags)) == 0
    assert_complete(tmp_path / "out", source)

    (tmp_path / "out" / NAMES[0]).write_text("another file")
    assert main(command(source, "out", *flags, "--resume")) == 2
    assert "Already done: 3 files\nFailed: 1 of 4" in capsys.readouterr().out


def test_the_file_of_a_killed_worker_is_done_by_another(source, client, tmp_path):
    worker = psutil.Process(min(client.run(lambda: psutil.Process().pid).values()))
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(
            main, command(source, tmp_path, "--scheduler", client.scheduler.address)
        )
        freeze_while_writing(worker, tmp_path, lambda: not run.done(), partials=2)
        worker.kill()
        assert run.result() == 0
    assert_complete(tmp_path, source)


def test_an_unusable_scheduler_address_is_explained(source, tmp_path, capsys):
    pytest.importorskip("distributed")
    assert main(command(source, tmp_path / "out", "--scheduler", "nonsense://")) == 2
    assert "No Dask scheduler answers at nonsense://" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
