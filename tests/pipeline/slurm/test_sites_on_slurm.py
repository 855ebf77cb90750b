"""What real sites do to a job: lost nodes, their own defaults, a failing file system."""

import contextlib
import os
import signal
import subprocess
import time

import pytest

from tests.helpers import states_in_mlflow, wait_for
from tests.pipeline.slurm.bench import listed, slurm

pytestmark = pytest.mark.slurm
ON_BOTH_NODES = ("--nodes", 2, "--checkpoint-seconds", 0)


@pytest.fixture
def lose(bench):
    """Sets a node DOWN. If it `dies`, every process on it is killed first."""
    lost = []

    def kill_all_on(node):
        # Oldest first and not at once, so that each child has time to act on its parent's death.
        for pid in sorted(map(int, slurm("ip", "netns", "pids", node).split())):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
                time.sleep(0.05)

    def lose(node, dies=True):
        lost.append(node)
        if dies:
            kill_all_on(node)
        slurm("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test")

    def revive():
        while lost:
            kill_all_on(node := lost.pop())
            subprocess.run(["sh", f"{os.environ['AIRSWEEP_TEST_CLUSTER']}/start-node", node])
            wait_for(lambda n=node: slurm("sinfo", "-h", "-n", n, "-t", "down", "-o", "%N") == "")

    lose.revive = revive
    yield lose
    revive()


def assert_went_on_from_checkpoints(bench, reference):
    assert bench.ended()["state"] == "finished", bench.log()
    # A run on a node that is left may get to its end before it is stopped.
    resumed = [attempts[-1]["from_round"] for attempts in bench.attempts() if len(attempts) > 1]
    assert resumed and min(resumed) >= 3
    bench.assert_same_as(reference)


def test_the_first_node_dies_and_the_job_is_requeued(bench, lose, local_results):
    bench.slow_down()
    job_id = bench.submit(*ON_BOTH_NODES)
    bench.midway()
    lose("n1")
    lose.revive()  # which stands for the other nodes of a real partition
    wait_for(lambda: listed(job_id, "RestartCnt") == "1", timeout=120)
    assert "its first node, n1, was lost" in bench.job()["summary"]
    bench.speed_up()
    assert_went_on_from_checkpoints(bench, local_results)
    assert listed(job_id, "State") == "COMPLETED"


@pytest.mark.parametrize("dies", [True, False], ids=["with none to spare", "while it answers"])
def test_the_first_node_is_set_down_and_a_new_job_goes_on(bench, lose, local_results, dies):
    bench.slow_down()
    job_id = bench.submit(*ON_BOTH_NODES)
    bench.midway()
    lose("n1", dies)
    if dies:
        assert "stalled (its first node, n1, is lost" in bench.job()["summary"]
    wait_for(lambda: bench.files.record().job_id != job_id, timeout=120)
    bench.speed_up()
    assert_went_on_from_checkpoints(bench, local_results)
    assert listed(job_id, "State") in ("CANCELLED", "FAILED")


def test_another_node_set_down_costs_only_its_own_run_a_round(bench, lose, local_results):
    bench.slow_down()
    job_id = bench.submit(*ON_BOTH_NODES)
    bench.midway()
    lose("n2")
    bench.speed_up()
    assert bench.ended()["state"] == "finished"
    assert (listed(job_id, "State"), listed(job_id, "RestartCnt")) == ("COMPLETED", "0")
    stayed, moved = sorted(bench.attempts(), key=len)
    assert [attempt["host"] for attempt in (*stayed, *moved)] == ["n1", "n2", "n1"]
    assert moved[-1]["from_round"] >= 3
    bench.assert_same_as(local_results)


def test_a_sites_defaults_take_nothing_from_the_job(bench, local_results):
    database = bench.home / "elsewhere.db"
    site = {"SBATCH_EXPORT": "NONE", "SBATCH_PARTITION": "small", "ROCR_VISIBLE_DEVICES": "2,3"}
    flags = "--wait", "--tracking-uri", f"sqlite:///{database}"
    few_files = "prlimit", "--nofile=64:4096"
    submit = bench.start("submit", *flags, mlflow=True, env=site, launcher=few_files).wait()

    assert "SBATCH_EXPORT=NONE is not used: the job has --export=ALL" in submit.stderr
    job_id = submit.stdout.strip()
    assert (listed(job_id, "Partition"), listed(job_id, "cpus-per-task")) == ("small", "1")
    bench.assert_same_as(local_results)  # its scheme needs a variable
    assert states_in_mlflow(database) == ["FINISHED"] * 2


def test_a_file_system_that_stays_down_has_the_job_requeued(new_bench, local_results):
    bench = new_bench(seeds=1)
    bench.slow_down()
    job_id = bench.submit("--checkpoint-seconds", 0, env=bench.faults(patience=1))
    bench.midway(1)
    (bench.pace / "outage").touch()
    wait_for(lambda: listed(job_id, "RestartCnt") == "1")
    (bench.pace / "outage").unlink()
    bench.speed_up()
    assert_went_on_from_checkpoints(bench, local_results)
    assert "the file system keeps failing at" in bench.log() and "Traceback" not in bench.log()
