"""How many CPUs a job can have on a node."""

import contextlib
import re
from collections.abc import Iterator

from pipeline.host.slurm_client import SlurmError, call
from pipeline.sweeps.slurm_table import SlurmSettings

_WITHOUT_AN_ANSWER = 8


def largest_request(settings: SlurmSettings) -> int:
    """What every node of the chosen partitions, on every chosen cluster, can grant."""
    limits: list[int] = []
    for cluster in (settings.clusters or "").split(","):
        with contextlib.suppress(SlurmError):
            limits += _limits(settings, cluster or None)
    return min(limits, default=_WITHOUT_AN_ANSWER)


def _limits(settings: SlurmSettings, cluster: str | None) -> Iterator[int]:
    chosen = settings.partition.split(",") if settings.partition else None
    asks_for_memory = settings.memory or any(o.startswith("--mem") for o in settings.options)
    for partition in _shown(cluster, "partition"):
        name = partition.get("PartitionName")
        if not (name in chosen if chosen else partition.get("Default") == "YES"):
            continue
        if most := _number(partition, "MaxCPUsPerNode"):
            yield most
        memory_per_cpu = 0 if asks_for_memory else _number(partition, "DefMemPerCPU")
        for node in _shown(cluster, "node", partition["Nodes"]):
            # Cores that are kept for the system. Slurm takes them off itself from 22.05.
            kept = _number(node, "CoreSpecCount") * _number(node, "ThreadsPerCore")
            yield _number(node, "CPUEfctv") or _number(node, "CPUTot") - kept
            if memory_per_cpu:
                memory = _number(node, "RealMemory") - _number(node, "MemSpecLimit")
                yield memory // memory_per_cpu


def _shown(cluster: str | None, *what: str) -> list[dict[str, str]]:
    lines = call("scontrol", "--all", "--oneliner", "show", *what, cluster=cluster).splitlines()
    return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines if "=" in line]


def _number(values: dict[str, str], key: str) -> int:
    return int(values[key]) if values.get(key, "").isdigit() else 0
