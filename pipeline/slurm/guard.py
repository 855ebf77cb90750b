"""Requeues a job whose first node is lost, from its other nodes.

The script has --no-kill, so that another node's failure costs only that node's runs. But Slurm then
also keeps a job whose first node, and so its driver, has gone. So the driver sends a pulse to a
small step on the other nodes, which asks Slurm when that stops.
"""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import psutil

from pipeline.errors import PipelineError
from pipeline.host.processes import python_command
from pipeline.host.slurm_client import (
    Listing,
    SlurmError,
    ThisJob,
    call,
    clean_environment,
    host_names,
    look_up,
)
from pipeline.slurm import requeue
from pipeline.slurm.records import JobFiles, JobRecord
from pipeline.slurm.state import summarise

_ASK_SECONDS = 5
# Counted in waits and not by the clock, which runs on while a job is suspended. Slurm itself takes
# minutes to notice a node that has only gone quiet.
_LONGEST_SILENCE = 75
_TURN = 8
_SCRIPT_KILLED = ("JobLaunchFailure", "NonZeroExitCode", "RaisedSignal", "NodeDown")
_GUARDS = 3
_PULSE, _DONE = b".\n", b"!\n"


class Brief(NamedTuple):
    """The job, as the driver knows it: a step's own variables describe the step."""

    id: str
    nodes: int
    partition: str
    restarts: int
    cluster: str | None
    max_requeues: int


@contextlib.contextmanager
def guarded(files: JobFiles, max_requeues: int) -> Iterator[None]:
    """Have this process, on the job's first node, watched while the block runs."""
    nodes = int(os.environ.get("SLURM_JOB_NUM_NODES") or 1)
    others = min(_GUARDS, nodes - 1)
    if not others or not shutil.which("srun"):
        yield
        return
    job, partition = ThisJob(), os.environ.get("SLURM_JOB_PARTITION", "")
    command = [
        *("srun", f"--jobid={job.id}", f"--exclude={os.environ['SLURMD_NODENAME']}"),
        *(f"--nodes={others}", f"--ntasks={others}", "--job-name=guard", "--no-kill", "--quiet"),
        *("--overlap", "--mem=0", "--mpi=none", "--export=ALL"),
        "--gres=none",  # or it would ask for all the GPUs of a job with --gpus
        *("--kill-on-bad-exit=0", "--wait=0"),
        *(*python_command("pipeline.slurm.guard"), str(files.path)),
        json.dumps(Brief(str(job.id), nodes, partition, job.restarts, job.cluster, max_requeues)),
    ]
    step = subprocess.Popen(
        command, env=clean_environment(), stdin=subprocess.PIPE, start_new_session=True, bufsize=0
    )
    ended = threading.Event()

    def beat() -> None:
        assert step.stdin
        with contextlib.suppress(OSError), step.stdin:
            while not ended.wait(1):
                _end_shepherd(step.pid)
                step.stdin.write(_PULSE)
            step.stdin.write(_DONE)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with contextlib.suppress(subprocess.TimeoutExpired):
            step.wait(1)


def _end_shepherd(srun: int) -> None:
    """srun forks a copy of itself that kills the step if srun dies.

    A failing node may live long enough for that, and the guards must outlast it. The job's end
    ends them in any case.
    """
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(srun).children(recursive=True):  # srun may be a wrapper
            program, parent = child.exe(), child.parent()
            if Path(program).name == "srun" and parent and parent.exe() == program:
                child.kill()


def main(files: JobFiles, job: Brief) -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    ending = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: ending.set())
    try:
        if listing := _wait_for_loss(job, ending):
            _requeue(files, job, listing)
    except Exception:
        _log(files, traceback.format_exc())


def _log(files: JobFiles, text: str) -> None:
    """Our output goes by way of the first node."""
    with contextlib.suppress(OSError, PipelineError), files.log.open("a") as log:
        print(text, file=log)


def _wait_for_loss(job: Brief, ending: threading.Event) -> Listing | None:
    """The job once its driver is surely gone, or None if there is nothing to do."""
    # The guards take turns, so that the others find the first one's requeue.
    turn = _TURN * int(os.environ.get("SLURM_PROCID") or 0)
    silence = 0
    while not ending.is_set():
        heard = _listen()
        if _DONE[:1] in heard:
            return None
        silence = 0 if heard else silence + 1
        due = silence >= 2 * _ASK_SECONDS + turn and (silence - turn) % _ASK_SECONDS == 0
        if due and (listing := _if_lost(job, silence >= _LONGEST_SILENCE + turn)):
            return listing
    time.sleep(turn)
    return _if_lost(job, False)


def _listen() -> bytes:
    """Takes a second if there is nothing to hear."""
    if not select.select([0], [], [], 1)[0]:
        return b""
    if not (heard := os.read(0, 4096)):
        time.sleep(1)
    return heard


def _if_lost(job: Brief, silent: bool) -> Listing | None:
    with contextlib.suppress(SlurmError):
        listing = look_up(job.id, job.cluster)
        if listing is None or listing.restarts > job.restarts:
            return None
        if listing.state == "RUNNING":
            return listing if silent or listing.has_lost_first_node() else None
        # A node that is set DOWN while it still answers kills the script, which fails the job.
        # It may be up again by now, so the sign is that the job has lost a node.
        if listing.reason in _SCRIPT_KILLED:
            shown = call("scontrol", "show", "job", job.id, cluster=job.cluster)
            return listing if "ResizeTime=" in shown else None
    return None


def _requeue(files: JobFiles, job: Brief, listing: Listing) -> None:
    record = JobRecord(job.id, cluster=job.cluster)
    with contextlib.suppress(PipelineError):
        record = files.record() or record
        decided = record.job_id != job.id or record.exit_status is not None
        if decided or files.cancelled.exists():
            return
    cause = f"its first node, {listing.first_node}, was lost"
    record = replace(record, state="requeued", detail=cause)
    # A requeued job would wait for a node that is not there. Or it would be held, by a node that
    # has killed its script and still takes it for running. A new job has neither trouble.
    anew = listing.state != "RUNNING" or not _has_enough_nodes(job)
    options = [f"--nodes={_nodes_left(listing, job)}-{job.nodes}"] if anew else []
    record = requeue.go_on(files, record, listing, job.max_requeues, os.environ, options)
    files.save(record)
    _log(files, summarise(record.job_id, record.state, record.detail))
    with contextlib.suppress(SlurmError):
        if record.job_id != job.id or record.exit_status:
            call("scancel", job.id, cluster=job.cluster)  # its nodes are still charged


def _nodes_left(listing: Listing, job: Brief) -> int:
    with contextlib.suppress(SlurmError):
        return max(1, min(len(host_names(listing.nodes)), job.nodes - 1))
    return job.nodes - 1


def _has_enough_nodes(job: Brief) -> bool:
    chosen = f"--partition={job.partition}"
    with contextlib.suppress(SlurmError, ValueError):
        counts = call("sinfo", "--noheader", "--format=%F", chosen, cluster=job.cluster)
        busy, idle, _ = counts.split("/", 2)
        return int(busy) + int(idle) >= job.nodes
    return True


if __name__ == "__main__":
    main(JobFiles(Path(sys.argv[1])), Brief(*json.loads(sys.argv[2])))
