"""Whether a job that was stopped goes on, and how."""

import contextlib
import signal
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pipeline.host.slurm_client import Listing, SlurmError, ThisJob, call, look_up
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
    if not listing.ending:
        return "time limit" if number == signal.SIGUSR1 else number.name
    return "time limit" if listing.reason == "TimeLimit" else None


def go_on(
    files: JobFiles,
    record: JobRecord,
    listing: Listing | None,
    max_requeues: int,
    environment: Mapping[str, str],
    changes: Sequence[str] = (),
) -> JobRecord:
    """Have the job start again, for the cause in `record`, or say why it does not.

    `changes` are options of sbatch. They need a follow-up job, so with them that is tried first.
    """
    refusal = _reason_to_give_up(record, max_requeues)
    if not refusal:
        files.save(record)  # being requeued may end this process
        if changes:
            with contextlib.suppress(SlurmError):
                return _follow_up(files, record, environment, changes)
        try:
            return _queue_again(files, record, listing, environment)
        except SlurmError as error:
            refusal = f"Slurm took neither a requeue nor a follow-up job: {error}"
    return record.ended("stopped", f"{record.detail}, and {refusal}; submit it again to go on")


def _reason_to_give_up(record: JobRecord, max_requeues: int) -> str | None:
    if record.idle_starts >= _IDLE_STARTS:
        return f"{record.idle_starts} starts in a row made no progress; it may need a longer --time"
    # Slurm's own count goes on while the record cannot be written.
    if max(record.starts, ThisJob().restarts + 1) > max_requeues:
        return f"its {max_requeues} requeues are used up; see --max-requeues"
    return None


def _queue_again(
    files: JobFiles, record: JobRecord, listing: Listing | None, environment: Mapping[str, str]
) -> JobRecord:
    """Requeue this job, or else queue a follow-up. Returns the record of the job that goes on."""
    # With Incomplete, Slurm leaves alone a job that has been cancelled since we looked.
    guard = ["Incomplete"] if listing is None or not listing.ending else []
    with contextlib.suppress(SlurmError):
        call("scontrol", "requeue", *guard, record.job_id, cluster=record.cluster)
        return record
    now = look_up(record.job_id, record.cluster)
    if now and listing and now.restarts > listing.restarts:  # only the answer was lost
        return record
    if guard and (now is None or now.ending) and not (now and _was_cut_off(now)):
        return record.ended("cancelled")
    return _follow_up(files, record, environment, ())


def _follow_up(
    files: JobFiles, record: JobRecord, environment: Mapping[str, str], changes: Sequence[str]
) -> JobRecord:
    # Of several clusters that the script names, only this one knows the job to wait for.
    here = [f"--clusters={record.cluster}"] if record.cluster else []
    after = f"--dependency=afterany:{record.job_id}"
    job_id, _ = sbatch(files, after, *here, *changes, environment=environment)
    return replace(record, job_id=job_id, detail=f"{record.detail}; follows job {record.job_id}")


def _was_cut_off(listing: Listing) -> bool:
    return listing.preempted or listing.reason == "TimeLimit"
