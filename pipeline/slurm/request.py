"""From flags, a profile and a sweep's [slurm] table to a request that suits the work left."""

import math
import os
from pathlib import Path
from typing import Any

from pipeline.host.limits import runs_per_gpu
from pipeline.running.options import RunOptions
from pipeline.slurm import variables
from pipeline.slurm.partitions import largest_request
from pipeline.sweeps.slurm_table import SlurmSettings, merge
from pipeline.sweeps.source import read_document
from sim.errors import InputError


def gather(
    table: dict[str, Any], profile: Path | None, flags: dict[str, Any], notes: list[str]
) -> SlurmSettings:
    """Flags win over the profile, that over the sweep's table, and that over Slurm's variables."""
    tables = variables.as_tables(os.environ) | {"slurm.": table}
    if profile:
        document = read_document(profile, notes)
        inner = document.pop("slurm") if isinstance(document.get("slurm"), dict) else {}
        tables |= {f"{profile}: ": document, f"{profile}: slurm.": inner}
    tables["--"] = {key.replace("_", "-"): v for key, v in flags.items() if v not in (None, ())}
    settings = merge(tables)
    if settings.gpus_per_run and not settings.gpu_count:
        raise InputError("gpus_per_run is set, but the job asks for no GPU: add --gpus-per-node")
    if len(set((asked := settings.gpus_by_option()).values())) > 1:
        notes.append(
            f"{' and '.join(asked)} ask for different numbers of GPUs, and Slurm may refuse them "
            "together. Keep one: look in the flags, the profile, [slurm] and the SBATCH_ variables"
        )
    if settings.gpus_per_run is None:
        return settings.model_copy(update={"gpus_per_run": 1.0 if settings.gpu_count else 0.0})
    if settings.gpu_count and not settings.gpus_per_run:
        notes.append("the job asks for GPUs, but with gpus_per_run = 0 its runs train on the CPU")
    return settings


def fit(settings: SlurmSettings, runs: int, notes: list[str]) -> SlurmSettings:
    """Fill in the CPUs, and warn of those that `runs` runs cannot keep busy."""
    cpus = settings.cpus_per_node
    if cpus is None:
        cpus = max(1, min(math.ceil(runs / settings.nodes), largest_request(settings)))
        if settings.gpus_per_run and settings.gpu_count:
            cpus = min(cpus, settings.gpu_count * runs_per_gpu(settings.gpus_per_run))
    # Rounding up to equal nodes is our doing, and no cause for a warning.
    asked = settings.nodes * (settings.cpus_per_node or 1)
    if asked > runs > 0:
        notes.append(
            f"the job asks for more CPUs ({settings.nodes * cpus}) than there are runs to do "
            f"({runs}). A run needs one CPU, and a smaller job starts sooner"
        )
    return settings.model_copy(update={"cpus_per_node": cpus})


def with_tracking(settings: SlurmSettings, options: RunOptions, notes: list[str]) -> SlurmSettings:
    """A user's own --export must not cost the MLflow server, which travels as a variable."""
    names = (settings.export or "ALL").split(",")
    if names[0].upper() == "ALL":
        return settings
    notes.append(f"with --export={settings.export}, the job lacks your other variables")
    if not (options.mlflow and options.tracking_uri):
        return settings
    tracking = {"MLFLOW_TRACKING_URI", *(name for name in os.environ if name.startswith("MLFLOW_"))}
    names = [*(name for name in names if name.upper() not in ("NONE", "NIL")), *sorted(tracking)]
    others = (option for option in settings.options if not option.startswith("--export="))
    return settings.model_copy(update={"options": (*others, f"--export={','.join(names)}")})
