"""Following and cancelling a sweep's job from the login host."""

import contextlib
import sys
import time

from pipeline.console import say, warn
from pipeline.errors import StorageError
from pipeline.host.slurm_client import call
from pipeline.slurm.records import JobFiles
from pipeline.slurm.state import JobState, find_job
from pipeline.store.files import write_atomically

_CANCEL_SECONDS = 90
_LONGEST_PAUSE = 30  # between questions to squeue, which the whole site shares


def follow(files: JobFiles, log_start: int) -> JobState | None:
    """Show the log until the job, with all its requeues and follow-ups, has ended."""
    began, shown, position = time.monotonic(), "", log_start
    while (job := find_job(files)) and job.alive:
        position = _copy_log(files, position)
        if job.state in ("queued", "requeued", "unknown") and job.summary != shown:
            say(shown := job.summary)
        time.sleep(min(_LONGEST_PAUSE, 1 + (time.monotonic() - began) / 60))
    _copy_log(files, position)
    return job


def cancel_job(files: JobFiles) -> JobState | None:
    """Cancel the job, and give it time to save its work. Returns it as last seen."""
    try:
        # First, so that a job that is just requeueing itself stays cancelled too.
        write_atomically(files.cancelled, b"")
    except StorageError as error:
        warn(str(error))
    told: set[str] = set()
    deadline = time.monotonic() + _CANCEL_SECONDS
    while (job := find_job(files)) and job.alive and time.monotonic() < deadline:
        if (key := f"{job.record.job_id} {job.state}") not in told and job.state != "ending":
            call("scancel", job.record.job_id, cluster=job.record.cluster)
            told.add(key)
        time.sleep(0.5)
    return job


def _copy_log(files: JobFiles, position: int) -> int:
    with contextlib.suppress(OSError, StorageError), files.log.open("rb") as log:
        log.seek(position)
        new = log.read()
        position += len(new)
        sys.stderr.buffer.write(new)
        sys.stderr.flush()
    return position
