"""What has become of a sweep's job, from squeue and the job's own record."""

import contextlib
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.errors import PipelineError
from pipeline.host.slurm_client import Listing, SlurmError, look_up
from pipeline.slurm.records import JobFiles, JobRecord
from pipeline.store.sweep import SweepFolder

_WAITING = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "RESV_DEL_HOLD", "SPECIAL_EXIT")
_REASONS = {
    "BeginTime": "its start time has not come",
    "Dependency": "it waits for another job",
    "JobHeldAdmin": "an administrator holds it",
    "JobHeldUser": "you hold it",
    "PartitionNodeLimit": "the partition does not allow that many nodes",
    "PartitionTimeLimit": "the partition does not allow that much time",
    "Priority": "other jobs come first",
    "Resources": "it waits for free nodes",
}
_DEATHS = {
    "NODE_FAIL": "its node failed",
    "OUT_OF_MEMORY": "it ran out of memory; ask for more with --memory",
    "PREEMPTED": "it was preempted before it could requeue itself",
    "TIMEOUT": "it reached its time limit before it could requeue itself",
}


@dataclass(frozen=True)
class JobState:
    record: JobRecord
    state: str
    detail: str
    alive: bool  # also when Slurm cannot say

    @property
    def summary(self) -> str:
        return summarise(self.record.job_id, self.state, self.detail)


def summarise(job_id: str, state: str, detail: str) -> str:
    return f"Slurm job {job_id}: {state}" + (f" ({detail})" if detail else "")


def find_job(files: JobFiles) -> JobState | None:
    """The sweep's latest job."""
    record = files.record()
    if record is None:
        return None
    try:
        listing = look_up(record.job_id, record.cluster)
    except SlurmError as error:
        return _without_slurm(files, record, error)
    # Job ids are reused, and a folder may be a copy of one whose job goes on.
    if listing and not _same_file(listing.script, files.script):
        listing = None
    if listing and not listing.ended:
        return JobState(record, *_while_alive(record, listing), alive=True)
    if files.record() != record:  # it ended, or handed over, while we asked
        return find_job(files)
    return JobState(record, *_after_the_end(files, record, listing), alive=False)


def describe_job(folder: SweepFolder) -> dict[str, Any] | None:
    """JSON values for `status`, or None if the sweep was never submitted."""
    files = JobFiles(folder.slurm)
    job = find_job(files)
    if job is None:
        return None
    return {
        "job_id": job.record.job_id,
        "state": job.state,
        "alive": job.alive,
        "requeues": max(0, job.record.starts - (job.state != "requeued")),
        "summary": job.summary,
        "log": str(files.log),
    }


def refuse_if_submitted(folder: SweepFolder) -> None:
    """Raise if the sweep has a queued or running job, other than the one that we are in."""
    files = JobFiles(folder.slurm)
    record = files.record()
    if record is None or record.job_id == os.environ.get("SLURM_JOB_ID"):
        return
    job = find_job(files)
    if job and job.alive:
        way_out = f"; if it is gone, delete {files.path}" if job.state == "unknown" else ""
        raise PipelineError(
            f"{folder.path} is already submitted. {job.summary}. "
            f"Wait for it, or stop it with `airsweep cancel`{way_out}"
        )


def _same_file(listed: str, script: Path) -> bool:
    if not listed.startswith("/"):  # a site's wrapper piped the script in, so we cannot tell
        return True
    return os.path.realpath(listed) == os.path.realpath(script)


def _without_slurm(files: JobFiles, record: JobRecord, error: SlurmError) -> JobState:
    if record.exit_status is not None:
        return JobState(record, record.state, record.detail, alive=False)
    has_squeue = shutil.which("squeue") is not None  # not if the folder was copied off the cluster
    words = str(error).splitlines()[-1] if has_squeue else "there is no squeue here"
    return JobState(record, "unknown", f"last {record.state}; {words}", alive=has_squeue)


def _while_alive(record: JobRecord, listing: Listing) -> tuple[str, str]:
    if listing.state in _WAITING:
        reason = "" if listing.reason == "None" else listing.reason
        why = f"{reason}: {_REASONS[reason]}" if reason in _REASONS else reason
        if not record.starts:
            return "queued", why
        earlier = record.detail if record.state == "requeued" else ""
        return "requeued", "; ".join(filter(None, (earlier, why)))
    if listing.state == "COMPLETING":
        return ("requeued", record.detail) if record.state == "requeued" else ("ending", "")
    with contextlib.suppress(SlurmError):
        if listing.has_lost_first_node():
            return "stalled", (
                f"its first node, {listing.first_node}, is lost. If it is not requeued within two "
                "minutes, cancel it and submit it again"
            )
    if listing.state == "RUNNING":
        again = f", start {record.starts}" if record.starts > 1 else ""
        return "running", f"on {listing.nodes}, time left {listing.time_left}{again}"
    return "running", f"Slurm says {listing.state}"


def _after_the_end(files: JobFiles, record: JobRecord, listing: Listing | None) -> tuple[str, str]:
    slurm_state = listing.state if listing else ""
    if record.exit_status is not None:
        return record.state, record.detail
    if slurm_state == "COMPLETED" and record.starts:  # NFS may show the last record late
        return "finished", ""
    if slurm_state == "CANCELLED" or files.cancelled.exists():
        return "cancelled", ""
    if slurm_state in _DEATHS:
        return "failed", _DEATHS[slurm_state]
    if not record.starts and files.log_size() <= record.log_start:
        cause = f"its node cannot see or write {files.path.parent}"
        cause = cause if listing else f"it was cancelled in the queue, or {cause}"
        return "failed", (
            f"it wrote no log: {cause}. "
            "--out must be on a file system that the compute nodes share with this host"
        )
    if not record.starts:
        return "failed", "its script ended before airsweep started; see the log"
    if record.state == "requeued" and not listing:
        return "stopped", "it left the queue without starting again"
    return "failed", "it was killed; see the log"
