"""Hosts with low limits, and with less than Linux has."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline.cluster.environment import prepare_for_ray
from tests.helpers import airsweep, write_sweep

OLD = Path(__file__).parents[2] / "fixtures" / "format-1" / "old"
# Linux does not hold root to a limit on processes.
AS_NOBODY = (
    "setpriv",
    "--ruid=54321",
    "--bounding-set=-sys_admin,-sys_resource",
    "--inh-caps=+dac_override",
    "--ambient-caps=+dac_override",
    "--securebits=+no_setuid_fixup",
)
LIKE_WINDOWS = """
import os, psutil, signal, sys
for name in "SIGUSR1 SIGHUP SIGKILL pthread_sigmask sigtimedwait".split():
    delattr(signal, name)
for name in "killpg nice sched_getaffinity".split():
    delattr(os, name)
sys.modules["resource"] = None
from click.testing import CliRunner
from pipeline.cli import main
for line in sys.argv[1:]:
    done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    print(done.exit_code, done.output.count("\\n"), "WSL" in done.output)
"""


@pytest.mark.skipif(not shutil.which("prlimit"), reason="needs prlimit")
@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("--nofile=64:64", "only 64 open files (ulimit -Hn)"),
        ("--nofile=64:80", "Use --workers 2"),
        ("--nproc=135:135", "more processes and threads (ulimit -Hu"),
    ],
)
def test_a_limit_that_is_too_low_is_named_before_ray_starts(tmp_path, limit, words):
    sweep = write_sweep(tmp_path, grid={"seed": [0, 1, 2]})
    launcher = ["prlimit", limit, *(AS_NOBODY if "nproc" in limit and os.getuid() == 0 else ())]
    if "nproc" in limit and os.getuid():
        pytest.skip("would starve this user's other processes")
    arguments = "run", sweep, "--out", tmp_path, "--workers", 3
    said = airsweep(*arguments, launcher=launcher, expect=1).stderr
    assert words in said and "Traceback" not in said
    assert not (tmp_path / "tiny/runs").exists()


@pytest.mark.parametrize(("visible", "expected"), [("4,5", ["0", "1"]), ("NoDevFiles", [])])
def test_ray_accepts_the_gpus_that_slurm_names_for_amd(monkeypatch, visible, expected):
    from ray._private.accelerators import AMDGPUAcceleratorManager

    monkeypatch.setattr(os, "environ", {"ROCR_VISIBLE_DEVICES": visible})
    prepare_for_ray()
    assert AMDGPUAcceleratorManager.get_current_process_visible_accelerator_ids() == expected


def test_without_unixs_signals_the_commands_that_can_work_do(tmp_path):
    shutil.copytree(OLD, tmp_path / "results/old")
    working = ["--help", "run --help", "new a.toml", "plan a.toml", "data mnist-mini"]
    working += ["status results/old", "report results/old"]
    refused = ["run a.toml", "submit a.toml", "cancel results/old"]
    command = [sys.executable, "-c", LIKE_WINDOWS, *working, *refused]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert [line[0] for line in lines[: len(working)]] == ["0"] * len(working)
    assert lines[len(working) :] == ["1 1 True"] * len(refused)
