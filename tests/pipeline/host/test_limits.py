import contextlib
import math
import os

import click
import pytest

from pipeline.cluster.environment import private_folder
from pipeline.commands.run import run
from pipeline.host import limits
from pipeline.sweeps.slurm_table import check_table


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "50000 100000",
                "job/memory.max": "12345",
                "job/step/cpu.max": "max 100000",
                "job/step/memory.max": "max",
            },
        ),
        (
            "3:memory:/job\n2:cpu,cpuacct:/job",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "12345",
            },
        ),
    ],
)
def test_control_groups_limit_cores_and_memory(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    assert (limits.usable_cpus(), limits.usable_memory()) == (1, 12345)


def test_the_affinity_mask_limits_cores():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert limits.usable_cpus() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_long_temporary_folder_is_passed_over(tmp_path, monkeypatch):
    (long := tmp_path / ("x" * 50)).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(long))
    with private_folder() as folder:
        assert len(str(folder)) < 40 and folder.stat().st_mode & 0o777 == 0o700
    assert not folder.exists()


@pytest.mark.parametrize(
    ("share", "allowed"), [(0, 1), (0.01, 1), (1, 1), (0.009, 0), (1.5, 0), (-1, 0), (math.nan, 0)]
)
def test_the_flag_and_the_slurm_table_allow_the_same_gpu_shares(share, allowed):
    assert (check_table({"gpus_per_run": share}) == []) == allowed
    with (
        contextlib.nullcontext()
        if allowed
        else pytest.raises(click.BadParameter, match=r"0\.01 to 1")
    ):
        run.make_context("run", ["paper", f"--gpus-per-run={share}"])
