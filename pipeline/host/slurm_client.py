"""Slurm's command-line programs. Nothing here needs sacct, which many sites switch off."""

import os
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass

from pipeline.errors import PipelineError

_PATIENCE_SECONDS = 120
_FINDS_THE_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
# Inherited, these would filter an answer, or shape a new job or step like the current one.
_MISLEADING = ("SLURM_", "SLURMD_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_")
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
_COLUMNS = ("State", "Reason", "NodeList", "TimeLeft", "RestartCnt", "PreemptTime", "Command")


class SlurmError(PipelineError):
    """A Slurm program is missing, or refused. The message has its own words."""


@dataclass(frozen=True)
class Listing:
    """A job as squeue shows it."""

    state: str
    reason: str
    nodes: str
    time_left: str
    restarts: int
    preempted: bool
    script: str

    @property
    def ended(self) -> bool:
        """False for a state that we do not know."""
        return self.state in _ENDED


def clean_environment(environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    return {
        name: value
        for name, value in environment.items()
        if name in _FINDS_THE_CLUSTER or not name.startswith(_MISLEADING)
    }


def require(program: str) -> None:
    if not shutil.which(program):
        raise SlurmError(
            f"there is no {program} on this machine. Use a Slurm cluster's login node (some need "
            "`module load slurm`), or `airsweep run` to work here"
        )


def call(program: str, *arguments: str, environment: Mapping[str, str] = os.environ) -> str:
    """The program's output."""
    require(program)
    try:
        done = subprocess.run(
            [program, *arguments],
            env=clean_environment(environment),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{program} gave no answer in {_PATIENCE_SECONDS} seconds") from None
    except OSError as error:
        raise SlurmError(f"{program} could not be started: {error.strerror}") from error
    if done.returncode:
        words = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise SlurmError(words or f"{program} ended with status {done.returncode}")
    return os.fsdecode(done.stdout)


def look_up(job_id: str) -> Listing | None:
    """None if Slurm is sure that it has no such job, and a SlurmError if it cannot say."""
    columns = ",".join(f"{column}:|" for column in _COLUMNS)
    try:
        text = call("squeue", "--noheader", "--states=all", f"--jobs={job_id}", "-O", columns)
    except SlurmError as error:
        if "Invalid job id specified" in str(error):
            return None
        raise
    if not text.strip():
        return None
    try:
        state, reason, nodes, left, restarts, preempted, script = text.split("|", len(_COLUMNS) - 1)
        script = script.rpartition("|")[0]
        return Listing(state, reason, nodes, left, int(restarts), preempted[:1].isdigit(), script)
    except ValueError:
        raise SlurmError(f"squeue's answer was not understood: {text.strip()}") from None


def is_over(job_id: str) -> bool:
    """True only when squeue is sure."""
    try:
        listing = look_up(job_id)
    except SlurmError:
        return False
    return listing is None or listing.ended


class ThisJob:
    """The job that this process is in, if any."""

    def __init__(self) -> None:
        self.id = os.environ.get("SLURM_JOB_ID")
        self.restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)

    def has_outlived(self, job_id: str, restarts: int) -> bool:
        """Whether that start of that job, which may be an earlier one of ours, is surely over."""
        return restarts < self.restarts if job_id == self.id else is_over(job_id)
