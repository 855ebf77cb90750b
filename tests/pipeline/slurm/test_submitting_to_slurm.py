"""What submit, status and cancel say, on real Slurm."""

import shutil

import pytest

from pipeline.host.slurm_client import is_over
from tests import recipes
from tests.helpers import airsweep
from tests.pipeline.slurm.bench import listed, slurm

pytestmark = pytest.mark.slurm


def test_the_manuals_recipe_works(bench, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(bench.scratch))
    recipes.follow(recipes.ON_SLURM, bench.home)


def test_a_queued_sweep_shows_why_refuses_a_second_driver_and_can_be_cancelled(bench, tmp_path):
    job_id = bench.submit("--option", "hold")
    status = airsweep("status", bench.folder.path).stdout
    assert f"Slurm job {job_id}: queued (JobHeldUser" in status and "2 pending" in status
    assert str(bench.files.log) in status
    for command in ("submit", "run"):
        assert "is already submitted" in bench.start(command).wait(expect=1).stderr

    copy = shutil.copytree(bench.folder.path, tmp_path / "copy")
    assert "Nothing to cancel" in airsweep("cancel", copy).stderr
    assert not is_over(job_id)

    assert f"Slurm job {job_id}: cancelled" in airsweep("cancel", bench.folder.path).stderr
    assert is_over(job_id) and is_over("999999")
    assert bench.submit("--option", "hold") != job_id
    assert not bench.files.cancelled.exists()


def test_settings_reach_slurm_as_they_were_given(bench):
    comment = 'it\'s "50%" of $HOME\\ #1'
    flags = ["--time", "1-2", "--mem", "1.5GB", "--partition", "spare", "--gpus-per-node", 1]
    more = ["--option", "hold", "--option", f"comment={comment}", "--gpus-per-run", 0.5]
    job_id = bench.submit(*flags, *more, env={"SBATCH_PARTITION": "main", "SBATCH_TIMELIMIT": 1})
    columns = ("TimeLimit", "MinMemory", "Partition", "Comment", "cpus-per-task")
    expected = ["1-02:00:00", "1.50G", "spare", comment, "2"]
    assert [listed(job_id, column) for column in columns] == expected


def test_a_rejected_submission_shows_slurms_words(bench):
    refused = bench.start("submit", "--partition", "nowhere").wait(expect=2)
    assert "invalid partition specified: nowhere" in refused.stderr
    assert refused.stdout == "" and not bench.folder.plan_file.exists()


def test_a_results_folder_that_the_nodes_cannot_see_is_explained(new_bench):
    bench = new_bench(out="/run/local/of-submit")
    submit = bench.start("submit", "--wait").wait(expect=1)
    for text in (submit.stderr.splitlines()[-1], bench.job()["summary"]):
        assert "cannot see or write /run/local/of-submit/paced" in text


def test_a_failed_set_up_line_is_in_the_log(new_bench):
    bench = new_bench(out="back\\slash %j")
    submit = bench.start("submit", "--setup", "ls /no/such/module", "--wait").wait(expect=1)
    assert "a set-up line failed: ls /no/such/module" in bench.log()
    assert "before airsweep started" in submit.stderr


def test_the_job_runs_the_frozen_sweep_with_the_edited_code_and_tells_of_a_failed_run(bench):
    job_id = bench.submit("--option", "hold", "--set", "rounds=2")
    planned = {run.run_id for run in bench.folder.runs()}
    bench.sweep.write_text("no longer a sweep")
    bench.code.write_text(bench.code.read_text().replace("told to break", "edited"))
    (bench.pace / "break-1").touch()
    slurm("scontrol", "release", job_id)

    assert bench.ended()["state"] == listed(job_id, "State").lower() == "failed"
    assert "your code was edited while the job was queued" in bench.log()
    good, bad = bench.folder.runs()
    assert (good.state.status, good.state.round) == ("finished", 2)
    assert "RuntimeError: edited" in bad.state.error
    assert planned.isdisjoint({good.run_id, bad.run_id})


def test_code_that_broke_in_the_queue_ends_the_wait_with_status_2(bench):
    submit = bench.start("submit", "--option", "hold", "--wait")
    job_id = submit.until(lambda: submit.stdout.strip())
    bench.code.write_text("def broken(")
    slurm("scontrol", "release", job_id)
    assert "SyntaxError" in submit.wait(expect=2).stderr
