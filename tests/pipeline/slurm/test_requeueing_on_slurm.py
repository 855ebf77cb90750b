"""Time limits, preemption and cancelling, on real Slurm."""

import tomllib

import pytest
import tomli_w

from tests.helpers import airsweep, results_of, wait_for
from tests.pipeline.slurm.bench import listed, slurm

pytestmark = pytest.mark.slurm


def warn_of_the_time_limit(job_id):
    slurm("scancel", "--batch", "--signal=USR1", job_id)


def preempt():
    whole_cluster = ("--partition=urgent", "--nodes=2", "--exclusive")
    slurm("sbatch", *whole_cluster, "--output=/dev/null", "--wrap=true")


def assert_resumed_from_checkpoints(bench):
    for attempts in bench.attempts():
        assert len(attempts) >= 2 and attempts[-1]["from_round"] >= 3, bench.log()


def test_the_time_limits_signal_requeues_the_job_and_the_results_are_the_same(bench, local_results):
    bench.slow_down()
    submit = bench.start("submit", "--nodes", 2, "--time", 60, "--wait", mlflow=True)
    bench.midway()
    wait_for(lambda: bench.states_in_mlflow() == ["RUNNING"] * 2)
    job_id = submit.stdout.strip()
    warn_of_the_time_limit(job_id)
    bench.wait_for_state("requeued")
    assert bench.states_in_mlflow() == ["KILLED"] * 2
    bench.speed_up()

    submit.wait(expect=0)
    assert "requeued (time limit" in submit.stderr
    assert (listed(job_id, "State"), listed(job_id, "RestartCnt")) == ("COMPLETED", "1")
    assert bench.job()["requeues"] == 1
    assert bench.log().count("starts on n1") == 2
    assert_resumed_from_checkpoints(bench)
    bench.assert_same_as(local_results)
    bench.assert_nothing_is_left()


def test_a_search_goes_on_across_a_requeue_and_chooses_as_it_does_here(bench, tmp_path):
    values = tomllib.loads(bench.sweep.read_text())
    values["grid"] = {"global_lr": [0.1, 1, 10]}
    values["tune"] = {"over": ["global_lr"], "seeds": [5, 6], "halving": [50, 100]}
    bench.sweep.write_text(tomli_w.dumps(values))
    flags = "--workers", 0, "--no-mlflow", "--out", tmp_path / "here"
    airsweep("run", bench.sweep, *flags, env=bench.env)
    bench.forget_midway()

    bench.slow_down()
    submit = bench.start("submit", "--time", 60, "--wait")
    bench.midway(runs=1)
    warn_of_the_time_limit(submit.stdout.strip())
    bench.wait_for_state("requeued")
    bench.speed_up()
    submit.wait(expect=0)
    assert "3 finished, 4 pruned" in bench.log() and bench.job()["requeues"] == 1
    assert results_of(bench.folder.path) == results_of(tmp_path / "here/paced")


def test_a_follow_up_job_goes_on_where_requeueing_is_forbidden(new_bench, local_results):
    bench = new_bench(seeds=1)
    bench.slow_down()
    submit = bench.start("submit", "--wait")
    bench.midway(1)
    first = submit.stdout.strip()
    slurm("scontrol", "update", f"JobId={first}", "Requeue=0")
    warn_of_the_time_limit(first)
    second = wait_for(lambda: (now := bench.files.record().job_id) != first and now)
    bench.speed_up()

    submit.wait(expect=0)
    assert (listed(first, "State"), listed(second, "State")) == ("FAILED", "COMPLETED")
    assert bench.job()["job_id"] == second
    assert_resumed_from_checkpoints(bench)
    bench.assert_same_as(local_results)


@pytest.mark.parametrize("partition", ["main", "spare"], ids=["at once", "with grace"])
def test_a_preempted_job_goes_on_and_a_cancelled_one_does_not(bench, partition):
    bench.slow_down()
    job_id = bench.submit("--nodes", 2, "--partition", partition, mlflow=partition == "main")
    bench.midway()
    preempt()
    bench.wait_for_state("requeued")
    assert bench.files.record().detail == "preemption"
    bench.forget_midway()
    bench.midway()
    assert_resumed_from_checkpoints(bench)

    if partition == "main":
        wait_for(lambda: bench.states_in_mlflow() == ["RUNNING"] * 2)
        slurm("scancel", job_id)
    else:
        assert "The work is kept" in airsweep("cancel", bench.folder.path).stderr
    assert bench.ended()["state"] == "cancelled"
    assert (listed(job_id, "State"), listed(job_id, "RestartCnt")) == ("CANCELLED", "1")
    assert [run.state.status for run in bench.folder.runs()] == ["interrupted"] * 2
    assert bench.states_in_mlflow() == ["KILLED"] * 2 * (partition == "main")
    bench.assert_nothing_is_left()


def signal_on_import(bench):
    """Have the job get its warning while it loads the sweep, before any round."""
    with bench.code.open("a") as code:
        code.write("\nif 'SLURM_JOB_ID' in os.environ:\n    os.kill(os.getpid(), 10)\n")


def test_a_job_that_makes_no_progress_gives_up(bench):
    signal_on_import(bench)
    # The set-up line stands for a warning that comes before Python has started.
    submit = bench.start("submit", "--setup", "kill -USR1 $$", "--wait").wait(expect=1)
    job_id = submit.stdout.strip()
    assert (listed(job_id, "State"), listed(job_id, "RestartCnt")) == ("FAILED", "1")
    assert "2 starts in a row made no progress" in bench.job()["summary"]


def test_requeues_are_bounded(bench):
    signal_on_import(bench)
    submit = bench.start("submit", "--max-requeues", 0, "--wait").wait(expect=1)
    assert listed(submit.stdout.strip(), "RestartCnt") == "0"
    assert "requeues are used up" in submit.stderr


def test_a_job_whose_runs_cannot_be_resumed_is_warned_of_and_gives_up_with_the_cause(new_bench):
    bench = new_bench(seeds=1)
    code = bench.code.read_text().replace("aggregate(updates,", "aggregate(updates / len(SEEN),")
    bench.code.write_text(code.replace("        pace =", "        SEEN.append(1)\n        pace ="))
    with bench.code.open("a") as file:
        file.write("\nSEEN = []\n")
    bench.slow_down()
    submit = bench.start("submit", "--wait")
    submit.until(lambda: submit.stdout)
    assert "changes SEEN" in submit.stderr and "must fit in one time limit" in submit.stderr
    for starts in (1, 2):
        wait_for(lambda n=starts: bench.log().count("to run") == n)
        bench.forget_midway()
        bench.midway(1)
        warn_of_the_time_limit(submit.stdout.strip())

    submit.wait(expect=1)
    summary = bench.job()["summary"]
    assert "made no progress" in summary and "changes SEEN" in summary
    assert "Rehearsing" not in bench.log()  # `submit` has done that

    bench.speed_up()
    bench.start("submit", "--wait").wait()
    assert [attempt["from_round"] for attempt in bench.attempts()[0]] == [0, 0, 0]
