"""The Slurm job that this process is in, and what it was given."""

import contextlib
import os
import re
import shutil
import socket
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pipeline.host.slurm_client import SlurmError, ThisJob, call, host_names

_SPECIAL_STEPS = 2**32 - 16  # ids from here up are the batch, extern and interactive steps


@dataclass(frozen=True)
class Share:
    """What the job has on one node."""

    node: str
    cpus: int
    memory_bytes: int | None  # None where Slurm sets no limit
    gres: tuple[str, ...] = ()  # its GPUs, or parts of them, as in gpu:a100:2 or shard:4

    @property
    def whole_gpus(self) -> int:
        return sum(int(each.rpartition(":")[2]) for each in self.gres if each.startswith("gpu"))


@dataclass(frozen=True)
class Allocation:
    job_id: str
    own: Share | None  # what this process's own children can use
    others: tuple[Share, ...]  # what takes an srun to reach

    @property
    def has_gpus(self) -> bool:
        return any(share and share.gres for share in (self.own, *self.others))


def current(environment: Mapping[str, str] = os.environ) -> Allocation | None:
    """None outside a Slurm job."""
    job_id = environment.get("SLURM_JOB_ID")
    counts = environment.get("SLURM_JOB_CPUS_PER_NODE") or environment.get("SLURM_CPUS_ON_NODE")
    if not job_id or not counts:  # an ssh session adopted by a job has only its id
        return None
    cpus = expand_counts(counts)
    # salloc's shell has neither of these when it stays on the login host.
    on_a_node = "SLURMD_NODENAME" in environment or "SLURM_CPUS_ON_NODE" in environment
    here = environment.get("SLURMD_NODENAME") or socket.gethostname()
    cpus_here = int(environment.get("SLURM_CPUS_ON_NODE") or cpus[0])

    if not shutil.which("srun"):  # as in a container
        if not on_a_node:
            return None
        return Allocation(job_id, _share(here, cpus_here, environment, {}), ())
    names = [here] if on_a_node and len(cpus) == 1 else _node_names(environment)
    details = ""
    with contextlib.suppress(SlurmError):
        details = call("scontrol", "--details", "show", "job", job_id, cluster=ThisJob().cluster)
    if not any(name.startswith("SLURM_MEM_PER_") for name in environment):
        environment = {**environment, **_default_memory(details)}
    gres = gres_by_node(details)
    shares = [_share(*pair, environment, gres) for pair in zip(names, cpus, strict=False)]
    own = next((share for share in shares if on_a_node and share.node == here), None)
    if own and _in_a_step(environment) and cpus_here < own.cpus:
        own = None  # children would be confined to the step's part of the node
    return Allocation(job_id, own, tuple(share for share in shares if share is not own))


def expand_counts(text: str) -> list[int]:
    """Slurm's 4(x2),8 is [4, 4, 8]."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(count) for count, times in groups for _ in range(int(times or 1))]


def gpus_here(environment: Mapping[str, str] = os.environ) -> int:
    """Without a request, a node's GPUs are somebody else's, even where they are visible."""
    if count := environment.get("SLURM_GPUS_ON_NODE"):
        return int(count)
    listed = environment.get("SLURM_STEP_GPUS") or environment.get("SLURM_JOB_GPUS")
    return len(listed.split(",")) if listed else 0


def gres_by_node(details: str) -> dict[str, tuple[str, ...]]:
    """From `scontrol --details show job`, which alone says how a job's GPUs are spread."""
    found: dict[str, tuple[str, ...]] = {}
    for nodes, listed in re.findall(r"(?m)^ +Nodes=(\S+) .*\bGRES=(\S+)", details):
        if gres := re.findall(r"(?:^|,)((?:gpu|shard|mps)(?::[^:,(]+)?:[1-9]\d*)\(", listed):
            found |= dict.fromkeys(host_names(nodes), tuple(gres))
    return found


def _in_a_step(environment: Mapping[str, str]) -> bool:
    step = environment.get("SLURM_STEP_ID", "")
    return step.isdigit() and int(step) < _SPECIAL_STEPS


def _node_names(environment: Mapping[str, str]) -> list[str]:
    nodes = environment.get("SLURM_JOB_NODELIST") or environment.get("SLURM_NODELIST")
    if not nodes:
        raise SlurmError(
            "SLURM_JOB_ID is set and SLURM_JOB_NODELIST is not: unset SLURM_JOB_ID, or set both"
        )
    return host_names(nodes)


def _default_memory(details: str) -> dict[str, str]:
    """The variable that salloc and srun leave out when the site's default applies."""
    match = re.search(r"\bMinMemory(CPU|Node)=([\d.]+)([MGT])", details)
    if not match:
        return {}
    megabytes = float(match[2]) * 1024 ** "MGT".index(match[3])
    return {f"SLURM_MEM_PER_{match[1].upper()}": str(int(megabytes))}


def _share(
    node: str, cpus: int, environment: Mapping[str, str], gres: Mapping[str, tuple[str, ...]]
) -> Share:
    def megabytes(name: str) -> int:
        value = environment.get(name, "")
        return int(value) if value.isdigit() else 0

    here = gpus_here(environment)  # for want of Slurm's answer
    share = Share(node, cpus, None, gres.get(node, (f"gpu:{here}",) if here and not gres else ()))
    total = (
        megabytes("SLURM_MEM_PER_NODE")
        or megabytes("SLURM_MEM_PER_CPU") * cpus
        or megabytes("SLURM_MEM_PER_GPU") * share.whole_gpus
    )
    return replace(share, memory_bytes=total * 2**20 or None)
