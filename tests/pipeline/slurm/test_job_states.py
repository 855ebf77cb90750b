"""What is decided without asking Slurm, or when it cannot be asked."""

import signal

import pytest

from pipeline.cluster.allocation import Share, current, expand_counts, gpus_here
from pipeline.errors import PipelineError
from pipeline.host.slurm_client import Listing, is_over
from pipeline.slurm.records import JobFiles, JobRecord
from pipeline.slurm.requeue import cause_of_stop
from pipeline.slurm.state import describe_job, refuse_if_submitted
from pipeline.store.sweep import SweepFolder


@pytest.fixture(autouse=True)
def _outside_slurm(no_slurm, monkeypatch):
    monkeypatch.setenv("PATH", no_slurm["PATH"])
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)


@pytest.fixture
def broken_squeue(tmp_path):
    program = tmp_path / "squeue"
    program.write_text("#!/bin/sh\necho 'Unable to contact slurm controller' >&2\nexit 1\n")
    program.chmod(0o755)


def folder_with(tmp_path, record):
    folder = SweepFolder(tmp_path / "sweep")
    folder.slurm.mkdir(parents=True)
    JobFiles(folder.slurm).write(record)
    return folder


def test_a_sweep_that_was_never_submitted_has_no_job(tmp_path):
    assert describe_job(SweepFolder(tmp_path)) is None


def test_a_job_counts_as_alive_while_squeue_fails(tmp_path, broken_squeue, monkeypatch):
    folder = folder_with(tmp_path, JobRecord("7", "running", starts=1))
    assert not is_over("7")
    with pytest.raises(PipelineError, match="Unable to contact slurm controller"):
        refuse_if_submitted(folder)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    refuse_if_submitted(folder)


def test_a_job_that_recorded_its_end_needs_no_squeue(tmp_path, broken_squeue):
    job = describe_job(folder_with(tmp_path, JobRecord("7", "finished", starts=3, exit_status=0)))
    assert (job["summary"], job["alive"], job["requeues"]) == ("Slurm job 7: finished", False, 2)


def test_results_copied_off_the_cluster_midway_can_be_resumed(tmp_path):
    folder = folder_with(tmp_path, JobRecord("7", "running", starts=1))
    refuse_if_submitted(folder)
    assert describe_job(folder)["state"] == "unknown"


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        *((state, "time limit") for state in ("RUNNING", "SIGNALING", "SUSPENDED", "RESIZING")),
        *((state, None) for state in ("COMPLETING", "CANCELLED")),
    ],
)
def test_only_a_job_that_is_ending_was_cancelled(state, cause):
    listing = Listing(state, "None", "n1", "1:00", 0, False, "n1", "job.sh")
    assert cause_of_stop(signal.SIGUSR1, listing, 0) == cause


def test_slurms_counts_expand():
    assert expand_counts("72(x2),36,8(x3)") == [72, 72, 36, 8, 8, 8]


def test_only_a_job_with_cpus_is_an_allocation():
    assert current({}) is None
    assert current({"SLURM_JOB_ID": "7"}) is None


def test_without_srun_a_job_keeps_to_its_share_of_this_node():
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_CPUS_PER_NODE": "4(x2)", "SLURM_MEM_PER_CPU": "100"}
    found = current(job | {"SLURMD_NODENAME": "a", "SLURM_CPUS_ON_NODE": "4"})
    assert (found.own, found.others) == (Share("a", 4, 400 * 2**20), ())


def test_visible_gpus_are_not_ours_unless_slurm_gave_them():
    assert gpus_here({"CUDA_VISIBLE_DEVICES": "0,1"}) == 0
    assert gpus_here({"SLURM_JOB_GPUS": "2,3"}) == gpus_here({"SLURM_GPUS_ON_NODE": "2"}) == 2
