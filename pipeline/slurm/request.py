"""From flags, a profile and a sweep's [slurm] table to a request that suits the work left."""

import math
import re
from pathlib import Path
from typing import Any

from pipeline.host.slurm_client import SlurmError, call
from pipeline.sweeps.slurm_table import SlurmSettings, merge
from pipeline.sweeps.source import read_document
from sim.errors import InputError

_CPUS_WITHOUT_SINFO = 8


def gather(
    table: dict[str, Any], profile: Path | None, flags: dict[str, Any], notes: list[str]
) -> SlurmSettings:
    """Flags win over the profile, and the profile over the sweep's table."""
    tables = {"slurm.": table}
    if profile:
        document = read_document(profile, notes)
        inner = document.pop("slurm") if isinstance(document.get("slurm"), dict) else {}
        tables |= {f"{profile}: ": document, f"{profile}: slurm.": inner}
    tables["--"] = {key.replace("_", "-"): v for key, v in flags.items() if v not in (None, ())}
    settings = merge(tables)
    has_gpus = settings.gpu_count or any(
        re.match(r"--gpus|--gres=.*gpu", option) for option in settings.options
    )
    if settings.gpus_per_run and not has_gpus:
        raise InputError("gpus_per_run is set, but the job asks for no GPU: add --gpus-per-node")
    if settings.gpus_per_run is None:
        return settings.model_copy(update={"gpus_per_run": 1.0 if has_gpus else 0.0})
    return settings


def fit(settings: SlurmSettings, runs: int, notes: list[str]) -> SlurmSettings:
    """Fill in the CPUs, and warn of those that `runs` runs cannot keep busy."""
    cpus = settings.cpus_per_node
    if cpus is None:
        cpus = max(1, min(math.ceil(runs / settings.nodes), _largest_request(settings.partition)))
        if settings.gpus_per_run and settings.gpu_count:
            cpus = min(cpus, int(settings.gpu_count / settings.gpus_per_run + 1e-6))
    # Rounding up to equal nodes is our doing, and no cause for a warning.
    asked = settings.nodes * (settings.cpus_per_node or 1)
    if asked > runs > 0:
        notes.append(
            f"the job asks for more CPUs ({settings.nodes * cpus}) than there are runs to do "
            f"({runs}). A run needs one CPU, and a smaller job starts sooner"
        )
    return settings.model_copy(update={"cpus_per_node": cpus})


def _largest_request(partition: str | None) -> int:
    """The CPUs that every node of the partition has."""
    chosen = [f"--partition={partition}"] if partition else []
    try:
        listed = call("sinfo", "--noheader", "--exact", "--format=%P %c", *chosen)
    except SlurmError:
        return _CPUS_WITHOUT_SINFO
    rows = re.findall(r"^(\S+) (\d+)", listed, re.MULTILINE)
    sizes = [int(cpus) for name, cpus in rows if partition or name.endswith("*")]
    return min(sizes, default=_CPUS_WITHOUT_SINFO)
