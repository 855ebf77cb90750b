"""Slurm's command-line programs. Nothing here needs sacct, which many sites switch off."""

import functools
import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass

from pipeline.errors import PipelineError

_PATIENCE_SECONDS = 120
_FINDS_THE_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_WORKING_CLUSTER")
# Inherited, these would filter an answer, or shape a new job or step like the current one.
_MISLEADING = ("SLURM_", "SLURMD_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_")
_SITES_OPTIONS = "SLURM_SPANK_"  # such as --gpu_cmode, which steps must have too
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
_COLUMNS = (
    *("State", "Reason", "NodeList", "TimeLeft", "RestartCnt"),
    *("PreemptTime", "BatchHost", "Command"),
)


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
    first_node: str
    script: str

    @property
    def ended(self) -> bool:
        """False for a state that we do not know."""
        return self.state in _ENDED

    @property
    def ending(self) -> bool:
        """Not a job that is SUSPENDED, or SIGNALING as it is for a moment at its time warning."""
        return self.ended or self.state in ("COMPLETING", "STAGE_OUT")

    def has_lost_first_node(self) -> bool:
        """With --no-kill, Slurm takes a failed node out of the job and lets the rest run on."""
        if self.state != "RUNNING" or not self.nodes or self.first_node == self.nodes:
            return False
        return self.first_node not in host_names(self.nodes)


def clean_environment(environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    return {
        name: value
        for name, value in environment.items()
        if name in _FINDS_THE_CLUSTER
        or name.startswith(_SITES_OPTIONS)
        or not name.startswith(_MISLEADING)
    }


def require(program: str) -> None:
    if not shutil.which(program):
        raise SlurmError(
            f"there is no {program} on this machine. Use a Slurm cluster's login node (some need "
            "`module load slurm`), or `airsweep run` to work here"
        )


def call(
    program: str,
    *arguments: str,
    cluster: str | None = None,
    environment: Mapping[str, str] | None = None,
) -> str:
    """The program's output, from `cluster` or else this host's own."""
    require(program)
    # Naming a cluster needs Slurm's database, which its compute nodes may not reach.
    if cluster and cluster != _own_cluster():
        arguments = (f"--clusters={cluster}", *arguments)
    try:
        done = subprocess.run(
            [program, *arguments],
            env=clean_environment() if environment is None else environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(
            f"{program} gave no answer in {_PATIENCE_SECONDS} seconds. Slurm may be busy: try "
            "again later"
        ) from None
    except OSError as error:
        raise SlurmError(f"{program} could not be started: {error.strerror}") from error
    if done.returncode:
        words = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise SlurmError(words or f"{program} ended with status {done.returncode}")
    return re.sub(r"(?m)^CLUSTER: .*\n", "", os.fsdecode(done.stdout))


@functools.cache
def _own_cluster() -> str | None:
    try:
        found = re.search(r"(?m)^ClusterName\s*=\s*(\S+)", call("scontrol", "show", "config"))
    except SlurmError:
        return None
    return found[1] if found else None


def host_names(nodes: str) -> list[str]:
    """Slurm's n[1-2] is n1 and n2."""
    return call("scontrol", "show", "hostnames", nodes).split()


def look_up(job_id: str, cluster: str | None = None) -> Listing | None:
    """None if Slurm is sure that it has no such job, and a SlurmError if it cannot say."""
    columns = ",".join(f"{column}:|" for column in _COLUMNS)
    try:
        wanted = ("--noheader", "--states=all", f"--jobs={job_id}", "-O", columns)
        text = call("squeue", *wanted, cluster=cluster)
    except SlurmError as error:
        if "Invalid job id specified" in str(error):
            return None
        raise
    if not text.strip():
        return None
    try:
        *fields, script = text.rpartition("|")[0].split("|", len(_COLUMNS) - 1)
        state, reason, nodes, left, restarts, since, first = fields
        return Listing(
            state, reason, nodes, left, int(restarts), since[:1].isdigit(), first, script
        )
    except ValueError:
        raise SlurmError(f"squeue's answer was not understood: {text.strip()}") from None


def is_over(job_id: str, cluster: str | None = None) -> bool:
    """True only when squeue is sure."""
    try:
        listing = look_up(job_id, cluster)
    except SlurmError:
        return False
    return listing is None or listing.ended


class ThisJob:
    """The job that this process is in, if any."""

    def __init__(self) -> None:
        self.id = os.environ.get("SLURM_JOB_ID")
        self.restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
        self.cluster = os.environ.get("SLURM_CLUSTER_NAME") if self.id else None

    def has_outlived(self, job_id: str, restarts: int, cluster: str | None) -> bool:
        """Whether that start of that job, which may be an earlier one of ours, is surely over."""
        ours = job_id == self.id and cluster in (None, self.cluster)
        return restarts < self.restarts if ours else is_over(job_id, cluster)
