"""Ray across real Slurm nodes."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import PATIENCE, wait_for
from tests.pipeline.slurm.bench import listed, slurm

pytestmark = pytest.mark.slurm

_SHOW_NODES = """
import json
from pipeline.cluster.allocation import current
from pipeline.cluster.across import ray_across
with ray_across(current(), 80 * 2**20, []):
    import ray
    print(json.dumps({node["NodeName"]: node["Resources"] for node in ray.nodes()}))
"""
_ASK_FOR_NODES = """
import sys
from ray._raylet import GcsClient
print("nodes:", len(GcsClient(sys.argv[1]).get_all_node_info(timeout=60)))
"""


def raylets(bench):
    """By node."""
    found = [process for process in bench.processes() if process.name() == "raylet"]
    return {process.environ()["SLURMD_NODENAME"]: process for process in found}


def test_two_nodes_give_a_local_runs_results_in_a_folder_with_an_awkward_name(
    new_bench, local_results
):
    bench = new_bench(name='it\'s "5%j" $(touch oops) #é', out="a b\n`touch oops`%x $HOME")
    bench.slow_down()
    submit = bench.start("submit", "--nodes", 2, "--time", "1:00:00", "--wait", mlflow=True)
    assert bench.midway() == ["n1", "n2"]
    job = bench.job()
    assert (job["state"], job["log"]) == ("running", str(bench.files.log))
    assert "n[1-2]" in job["summary"]
    bench.speed_up()

    submit.wait(expect=0)
    assert listed(submit.stdout.strip(), "State") == "COMPLETED"
    assert listed(submit.stdout.strip(), "Name") == f"airsweep-{bench.folder.path.name}"
    assert bench.log() in submit.stderr
    bench.assert_same_as(local_results)
    assert bench.folder.report_file.exists() and (bench.out / "mlflow.db").exists()
    assert not list(bench.home.rglob("oops"))
    bench.assert_nothing_is_left()

    again = bench.start("submit").wait()
    assert again.stdout == "" and "no job is needed" in again.stderr


def test_the_sweep_finishes_when_the_second_nodes_ray_is_killed(bench, local_results):
    bench.slow_down()
    bench.submit("--nodes", 2, "--checkpoint-seconds", 0)
    bench.midway()
    raylets(bench)["n2"].kill()
    bench.speed_up()

    assert bench.ended()["state"] == "finished"
    bench.assert_same_as(local_results)
    moved = next(attempts for attempts in bench.attempts() if attempts[0]["host"] == "n2")
    assert moved[-1]["host"] == "n1" and moved[-1]["from_round"] >= 3
    bench.assert_nothing_is_left()


def test_cancelling_one_of_two_jobs_on_a_node_leaves_the_other_alone(new_bench, local_results):
    kept, dropped = new_bench(seeds=1), new_bench(seeds=1)
    ids = {}
    for bench in (kept, dropped):
        bench.slow_down()
        ids[bench] = bench.submit("--option", "nodelist=n1")
    assert kept.midway(1) == dropped.midway(1) == ["n1"]

    slurm("scancel", ids[dropped])
    assert dropped.ended()["state"] == "cancelled"
    dropped.assert_nothing_is_left()
    [run] = dropped.folder.runs()
    assert run.state.status == "interrupted" and run.state.round >= 3

    kept.speed_up()
    assert kept.ended()["state"] == "finished"
    assert [len(attempts) for attempts in kept.attempts()] == [1]
    kept.assert_same_as(local_results)
    assert (listed(ids[dropped], "State"), listed(ids[dropped], "RestartCnt")) == ("CANCELLED", "0")


def test_only_a_client_with_the_jobs_token_is_let_in(bench, tmp_path):
    bench.slow_down()
    bench.submit("--nodes", 2)
    bench.midway()
    raylet = raylets(bench)["n2"]
    address = next(w for w in raylet.cmdline() if w.startswith("--gcs-address=")).partition("=")[2]
    assert address.startswith(f"{socket.gethostbyname('n1')}:")
    token_file = Path(raylet.environ()["RAY_AUTH_TOKEN_PATH"])
    token = token_file.read_text()

    def ask(**settings):
        env = os.environ | {"HOME": str(tmp_path), "RAY_TMPDIR": str(tmp_path), **settings}
        command = [sys.executable, "-c", _ASK_FOR_NODES, address]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=PATIENCE)

    assert "nodes: 2" in ask(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=token).stdout
    for refused in (ask(RAY_AUTH_MODE="disabled"), ask(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN="0a")):
        assert refused.returncode != 0 and "nodes:" not in refused.stdout
        assert "AuthenticationError" in refused.stderr

    assert token_file.stat().st_mode & 0o777 == 0o600
    for process in bench.processes():
        assert token not in " ".join([*process.cmdline(), *process.environ().values()])
    assert token not in bench.files.script.read_text() + bench.log()

    # Even a driver that gets no chance to tidy up leaves no token behind.
    driver = next(p for p in bench.processes() if "pipeline.slurm.job" in p.cmdline())
    driver.send_signal(signal.SIGKILL)
    assert "it was killed" in bench.ended()["summary"]
    bench.assert_nothing_is_left()


@pytest.mark.parametrize(
    ("launcher", "expected"),
    [
        (
            "salloc --nodes=2 --ntasks=3 --mem=5000 --gpus-per-node=1",
            {"n1": (2, 1, 5000), "n2": (1, 1, 5000)},
        ),
        (
            "salloc --nodes=2 --gpus=3 --mem-per-gpu=5000",
            {"n1": (1, 2, 10000), "n2": (1, 1, 5000)},
        ),
        # The site's default is 3000 MB for each CPU.
        ("salloc --nodelist=n2 --cpus-per-task=2 srun -n1 -c1", {"n2": (2, 0, 6000)}),
    ],
    ids=["login host", "uneven GPUs", "step"],
)
def test_ray_has_what_slurm_gave_each_node(bench, launcher, expected):
    command = [*launcher.split(), sys.executable, "-c", _SHOW_NODES]
    done = subprocess.run(command, env=os.environ | bench.env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = {
        # Runs get the memory that the object store and 1024 MB for Ray itself leave.
        name: (has["CPU"], has.get("GPU", 0), has["memory"] / 2**20 + 80 + 1024)
        for name, has in json.loads(done.stdout).items()
        if "CPU" in has
    }
    assert found == expected
    bench.assert_nothing_is_left()


def test_run_in_salloc_uses_its_nodes_and_saves_when_the_allocation_ends(bench):
    bench.slow_down()
    run = bench.start("run", launcher=["salloc", "--nodes=2"])
    run.until(lambda: len(list(bench.pace.glob("midway-*"))) == 2)
    assert bench.midway() == ["n1", "n2"]
    slurm("scancel", slurm("squeue", "-h", "-o", "%i"))

    run.wait(expect=None)
    wait_for(lambda: "The work is kept" in run.stderr)
    for stored in bench.folder.runs():
        assert max(saved.round for saved in stored.folder.checkpoints().values()) >= 3
    bench.assert_nothing_is_left()


def test_a_node_that_cannot_see_the_results_is_named(new_bench):
    bench = new_bench(out="/run/local/of-salloc")
    run = bench.start("run", launcher=["salloc", "--nodelist=n2"]).wait(expect=1)
    assert "the node n2 cannot see /run/local/of-salloc/paced" in run.stderr
    bench.assert_nothing_is_left()
