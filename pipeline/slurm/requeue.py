"""Whether a job that a signal has stopped goes on, and how."""

import contextlib
import signal
from collections.abc import Mapping
from dataclasses import replace

from pipeline.host.slurm_client import Listing, SlurmError, call, look_up
from pipeline.slurm.records import JobFiles, JobRecord
from pipeline.slurm.script import sbatch

# One start may be unlucky: preempted, say, before its first round.
_IDLE_STARTS = 2


def cause_of_stop(number: signal.Signals, listing: Listing | None, restarts: int) -> str | None:
    """Why the job was stopped, or None if a person wanted it to end.

    scancel, preemption and the time limit all send SIGTERM and all leave the job COMPLETING,
    so the rest of its listing has to tell them apart. `restarts` is Slurm's count at our start.
    """
    if number == signal.SIGINT:
        return None
    if listing is None:  # Slurm cannot say, and only the warning has no other meaning
        return "time limit" if number == signal.SIGUSR1 else None
    if listing.preempted:
        return "preemption"
    if listing.restarts > restarts:
        return "requeued by Slurm"
    if listing.state == "RUNNING":
        return "time limit" if number == signal.SIGUSR1 else number.name
    return "time limit" if listing.reason == "TimeLimit" else None


def reason_to_give_up(record: JobRecord, max_requeues: int) -> str | None:
    if record.idle_starts >= _IDLE_STARTS:
        return f"{record.idle_starts} starts in a row made no progress; it may need a longer --time"
    if record.starts > max_requeues:
        return f"its {max_requeues} requeues are used up; see --max-requeues"
    return None


def go_on(
    files: JobFiles, record: JobRecord, listing: Listing | None, environment: Mapping[str, str]
) -> JobRecord:
    """Requeue this job, or else queue a follow-up. Returns the record of the job that goes on."""
    # With Incomplete, Slurm leaves alone a job that has been cancelled since we looked.
    guard = ["Incomplete"] if listing is None or listing.state == "RUNNING" else []
    with contextlib.suppress(SlurmError):
        call("scontrol", "requeue", *guard, record.job_id)
        return record
    now = look_up(record.job_id)
    if now and listing and now.restarts > listing.restarts:  # only the answer was lost
        return record
    if guard and (now is None or now.state != "RUNNING") and not (now and _was_cut_off(now)):
        return replace(record, state="cancelled", detail="", exit_status=1)
    job_id = sbatch(files, f"--dependency=afterany:{record.job_id}", environment=environment)
    return replace(record, job_id=job_id, detail=f"{record.detail}; follows job {record.job_id}")


def _was_cut_off(listing: Listing) -> bool:
    return listing.preempted or listing.reason == "TimeLimit"
