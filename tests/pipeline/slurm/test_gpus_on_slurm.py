"""Each way to ask for GPUs, on real Slurm. Its GPUs are pretend ones, two on each node."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from pipeline.slurm import request, script
from tests.helpers import wait_for
from tests.pipeline.slurm.bench import listed, slurm

pytestmark = pytest.mark.slurm

# A job that reaches each node as the real one does, beside its guard, but starts no Ray.
_COUNT_GPUS = """
import json, pathlib, subprocess, time
from pipeline.cluster.allocation import current, gpus_here
from pipeline.cluster.steps import srun_on
from pipeline.host.slurm_client import clean_environment
from pipeline.slurm.guard import guarded
from pipeline.slurm.records import JobFiles

def output(*command):
    return subprocess.check_output(command, env=clean_environment(), text=True)

with guarded(JobFiles(pathlib.Path.cwd()), 0):
    for _ in range(100):
        if has_guard := "guard" in output("squeue", "--steps", "--format=%j"):
            break
        time.sleep(0.1)
    job = current()
    step = output(*srun_on(job.job_id, job.others[0]), "printenv", "SLURM_GPUS_ON_NODE")
    print(json.dumps([has_guard, job.has_gpus, sorted([gpus_here(), int(step)])]))
"""


@pytest.fixture
def run_job(bench, monkeypatch):
    """Returns the job's share of a GPU for a run, its CPUs on a node, and each node's GPUs."""
    monkeypatch.setattr(script, "python_command", lambda _: [sys.executable, "-c", _COUNT_GPUS])
    bench.files.path.mkdir(parents=True)

    def run(table):
        settings = request.fit(request.gather({"nodes": 2, **table}, None, {}, []), 100, [])
        bench.files.script.write_text(script.render("gpus", settings, bench.files, []))
        job_id, _ = script.sbatch(bench.files, environment=os.environ)
        wait_for(lambda: listed(job_id, "State") in ("COMPLETED", "FAILED"))
        assert listed(job_id, "State") == "COMPLETED", bench.log()
        (line,) = (line for line in bench.log().splitlines() if line.startswith("["))
        has_guard, has_gpus, gpus = json.loads(line)
        assert has_guard and has_gpus, bench.log()
        return settings.gpus_per_run, int(listed(job_id, "cpus-per-task")), gpus

    return run


@pytest.mark.parametrize(
    ("way", "cpus", "gpus"),
    [
        ("gpus_per_node=2", 2, [2, 2]),
        ("--gpus=3", 2, [1, 2]),
        ("--gpus=b:2", 1, [1, 1]),
        ("--gpus-per-task=1", 1, [1, 1]),
        ("--gpus-per-socket=1 --sockets-per-node=1", 1, [1, 1]),
        ("--gres=gpu", 1, [1, 1]),
        ("--gres=gpu:a:1,gpu:b:1", 2, [2, 2]),
        ("--gres=gpu:1 --exclusive", 1, [2, 2]),
        ("--gres=shard:2", 1, [1, 1]),
        ("--tres-per-task=gres/gpu=1", 1, [1, 1]),
        ("SBATCH_GRES=gpu:1", 1, [1, 1]),
        ("SBATCH_GPUS=4", 2, [2, 2]),
        ("SBATCH_GPUS_PER_NODE=a:1", 1, [1, 1]),
        ("SBATCH_GPUS_PER_TASK=2", 2, [2, 2]),
    ],
)
def test_every_node_and_gpu_is_reached_with_a_cpu_for_each(
    run_job, bench, monkeypatch, way, cpus, gpus
):
    name, _, value = way.partition("=")
    if name == "--tres-per-task" and name not in slurm("sbatch", "--help"):
        pytest.skip("needs Slurm 23.02")
    table = {"options": way.split()} if name.startswith("--") else {name: value}
    if name.startswith("SBATCH_"):
        monkeypatch.setenv(name, table.pop(name))
    assert run_job(table) == (1, cpus, gpus), bench.log()
    assert "warning" not in bench.log()


@pytest.mark.parametrize(("when", "gpus"), [("*--overlap*", [2, 2]), ("*", [1, 2])])
def test_a_step_that_gets_a_gpu_too_few_asks_another_way_or_says_so(
    run_job, bench, monkeypatch, tmp_path, when, gpus
):
    """The fault of some versions of Slurm, made by a wrapper of srun."""
    real = shutil.which("srun")
    (tmp_path / "srun").write_text(
        f"""#!/bin/bash
[[ $* == *=ray* && $* == {when} ]] || exec {real} "$@"
kept=()
for word; do [[ $word == --gres=* || $word == --gpus=* ]] || kept+=("$word"); done
exec {real} --gres=gpu:1 "${{kept[@]}}"
"""
    )
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert run_job({"gpus_per_node": 2})[2] == gpus
    assert ("only 1 of the job's 2 GPUs on n2" in bench.log()) == (when == "*")


def test_a_job_that_holds_gpus_and_trains_on_the_cpu_says_so_and_uses_every_node(bench):
    flags = "--nodes", 2, "--option", "gpus=2", "--gpus-per-run", 0, "--set", "rounds=2", "--wait"
    submit = bench.start("submit", *flags).wait()
    assert "with gpus_per_run = 0 its runs train on the CPU" in submit.stderr
    assert "note: the job holds GPUs, but its runs train on the CPU" in bench.log()
    assert {attempt["host"] for (attempt,) in bench.attempts()} == {"n1", "n2"}


def test_a_gpu_that_pytorch_cannot_use_ends_the_job_before_any_run(bench):
    submit = bench.start("submit", "--wait", env={"SBATCH_GRES": "gpu:1"}).wait(expect=2)
    assert "a test kernel failed" in submit.stderr and "install the" in submit.stderr
    assert "SBATCH_GRES" not in submit.stderr and "holds GPUs" not in submit.stderr
    assert {run.state.status for run in bench.folder.runs()} == {"pending"}


# In place of the test kernel: a lock, exclusive or shared, that a process keeps until it ends.
_LOCKED_GPU = """
import fcntl, sys, types
import airsweep._entry
from sim.errors import InputError

def usable_device(name):
    try:
        fcntl.flock(gpu, fcntl.LOCK_{mode} | fcntl.LOCK_NB)
    except OSError:
        raise InputError("the device is busy") from None

gpu = open(__file__)
stand_in = sys.modules["sim.learning.devices"] = types.ModuleType("devices")
stand_in.usable_device, stand_in.reproducible = usable_device, None
"""


def test_runs_that_cannot_share_their_gpu_are_refused_before_any_starts(bench, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(_LOCKED_GPU.format(mode="EX"))
    flags = "--gpus-per-node", 1, "--gpus-per-run", 0.5, "--wait"
    submit = bench.start("submit", *flags, env={"PYTHONPATH": tmp_path}).wait(expect=2)
    assert "takes one process but not a second" in submit.stderr
    assert "--option gpu_cmode=shared" in submit.stderr
    assert {run.state.status for run in bench.folder.runs()} == {"pending"}


def test_a_gpu_that_admits_several_processes_passes_the_check(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(_LOCKED_GPU.format(mode="SH"))
    code = "from pipeline.cluster.gpu_check import gpu_problem; print(gpu_problem(shared=True))"
    env = os.environ | {"PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "None\n"
