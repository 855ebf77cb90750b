"""The user's environment variables that Slurm reads, and what becomes of each."""

import re
from collections.abc import Iterator, Mapping

from pipeline.host.slurm_client import clean_environment

# Those that choose where the job goes and its GPUs, which we must know too. A later one wins, as
# in sbatch.
_SETTINGS = {
    "SBATCH_PARTITION": "partition",
    "SLURM_CLUSTERS": "clusters",
    "SBATCH_CLUSTERS": "clusters",
    "SBATCH_GPUS_PER_NODE": "gpus_per_node",
}
_GPU_OPTIONS = ("gpus", "gpus-per-socket", "gpus-per-task", "gres", "tres-per-task")
# The variables that override a script's options, where they are not named after the option.
_SPELLINGS = {
    "array": "ARRAY_INX",
    "mem": "MEM_PER_NODE",
    "requeue": "NO_REQUEUE",
    "time": "TIMELIMIT",
}
_IN_THE_WAY = ("array", "clusters", "error", "output", "wait")
# Those that only shape what other programs print, and what sbatch itself is meant to read.
_HARMLESS = re.compile(r"S(QUEUE|INFO|CANCEL)_|SLURM_(TIME_FORMAT|HINT|EXIT_ERROR|UMASK)$")


def as_tables(environment: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """The settings that variables stand for, for `merge`."""
    forms = {name: (key, "") for name, key in _SETTINGS.items()}
    forms |= {_variable(option): ("options", f"--{option}=") for option in _GPU_OPTIONS}
    return {
        f"{name}: ": {key: prefix + environment[name]}
        for name, (key, prefix) in forms.items()
        if environment.get(name)
    }


def for_sbatch(environment: Mapping[str, str], script: str) -> dict[str, str]:
    """Without what would win over the script, or pass for a description of the new job."""
    overriding, clean = _overriding(script), clean_environment(environment)
    return {
        name: value
        for name, value in environment.items()
        if name not in overriding and (name in clean or _HARMLESS.match(name))
    }


def dropped(environment: Mapping[str, str], script: str) -> Iterator[str]:
    """A sentence for each that the user has set, and that will not have its effect."""
    overriding, kept = _overriding(script), for_sbatch(environment, script)
    for name in sorted(environment.keys() - kept.keys()):
        setting = f"{name}={environment[name]}"
        if name in overriding or name == "SLURM_CLUSTERS":
            option = overriding.get(name, overriding["SBATCH_CLUSTERS"])
            if option.partition("=")[2].strip('"') != environment[name]:
                why = f"the job has {option}" if option else "the job could not be followed with it"
                yield f"{setting} is not used: {why}"
        elif "SLURM_JOB_ID" not in environment:  # in a job, Slurm has set them
            yield f"{setting} is not passed on: give what it stands for with --option or --setup"


def _overriding(script: str) -> dict[str, str]:
    """By variable, the script's option that it would override."""
    options = dict.fromkeys(_IN_THE_WAY, "")
    options |= {name: line for line, name in re.findall(r"(?m)^#SBATCH (--([\w-]+).*)", script)}
    options |= {_SPELLINGS[name]: options[name] for name in options.keys() & _SPELLINGS.keys()}
    return {_variable(name): line for name, line in options.items()}


def _variable(option: str) -> str:
    return f"SBATCH_{option.upper().replace('-', '_')}"
