"""--address, against a Ray that was started elsewhere, with memory for one run at a time."""

import json
import socket
import subprocess
import sys

import pytest

from tests.helpers import airsweep, results_of, write_sweep
from tests.pipeline.running.stage import Stage

pytestmark = pytest.mark.faults

CLUSTER = """
import json, os, sys
from pipeline.cluster.local import local_ray
with local_ray(
    show_output=False, num_cpus=2, num_gpus=0, resources={"TPU": 0},
    object_store_memory=10**8, memory=6 * 10**8,
):
    import ray
    settings = {key: value for key, value in os.environ.items() if key.startswith("RAY_")}
    print(json.dumps([ray.get_runtime_context().gcs_address, settings]), flush=True)
    sys.stdin.read()
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with subprocess.Popen(
        [sys.executable, "-c", CLUSTER],
        cwd=tmp_path_factory.mktemp("cluster"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        yield json.loads(process.stdout.readline())


def test_runs_find_the_drivers_modules_and_keep_within_memory(cluster, tmp_path, monkeypatch):
    address, environment = cluster
    stage = Stage(tmp_path, base={"scheme": "scripted:Scripted"})
    environment = environment | {"PYTHONPATH": tmp_path}
    cue = stage.cue(0, 2, "wait")
    command = stage.start("--address", address, "--set", "seed=0,1", env=environment)
    command.until(lambda: stage.worker_in(0, 2))
    cue.unlink()
    command.wait()

    seeds = [entry["seed"] for entry in stage.log()]
    assert seeds in ([0] * 12 + [1] * 12, [1] * 12 + [0] * 12)
    assert {entry["threads"] for entry in stage.log()} == {1}
    monkeypatch.syspath_prepend(tmp_path)
    assert results_of(stage.folder.path) == stage.simulated_directly(tmp_path, "seed=0,1")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--gpus-per-run", 0.5], "no node has more than 0 GPUs"),
        (["--set", "antennas=1000000"], "no node has more than 0.60 GB"),
        # The same run fits on the fused engine, which does not load PyTorch.
        (["--engine", "torch"], "no node has more than 0.60 GB"),
    ],
)
def test_a_run_that_fits_no_node_is_refused(cluster, tmp_path, arguments, cause):
    address, environment = cluster
    arguments = [write_sweep(tmp_path), "--no-mlflow", "--address", address, *arguments]
    assert cause in airsweep("run", *arguments, cwd=tmp_path, env=environment, expect=2).stderr


def test_an_address_where_nothing_listens_is_refused_at_once(tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        arguments = [write_sweep(tmp_path), "--no-mlflow", "--address", address]
        assert "no Ray answers" in airsweep("run", *arguments, cwd=tmp_path, expect=2).stderr
