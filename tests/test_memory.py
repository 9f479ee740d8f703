import sys

import psutil
import pytest
import torch

from semiblind import _memory

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("membership", "mount", "names", "cache"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current"), "inactive_file"),
        (
            "5:cpu:/\n4:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            "total_inactive_file",
        ),
    ],
)
def test_a_limit_on_an_enclosing_control_group_counts(tmp_path, membership, mount, names, cache):
    job = tmp_path / "sys/fs/cgroup" / mount / "job"
    files = {tmp_path / "proc/self/cgroup": membership, job / "memory.stat": f"a 1\n{cache} 100"}
    files |= {job / names[0]: "1000", job / names[1]: "400", job / "step" / names[0]: "max"}
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert list(_memory._room_in_control_groups(tmp_path)) == [700]


def test_a_slurm_job_gets_half_of_what_it_has_left(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(psutil.Process().memory_info().rss // 2**20 + 200))
    assert _memory.budget(None, CPU) == pytest.approx(100 * 2**20, rel=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_ulimit_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 200e6
    monkeypatch.setattr("resource.getrlimit", lambda kind: (limit, limit))
    assert _memory.budget(None, CPU) == pytest.approx(100e6, rel=0.1)
