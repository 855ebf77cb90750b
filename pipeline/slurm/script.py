"""The batch script, and handing it to sbatch. Users' names and paths stay text throughout."""

import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2

from pipeline.host.processes import python_command
from pipeline.host.slurm_client import SlurmError, call
from pipeline.resources import shipped
from pipeline.slurm import variables
from pipeline.slurm.records import JobFiles
from pipeline.sweeps.slurm_table import SlurmSettings, seconds_of
from sim.errors import InputError


def warning_lead(time: str | None) -> int:
    """Seconds before the limit at which to stop. A short job must keep most of its time."""
    limit = seconds_of(time) if time else 0
    return min(120, max(10, limit // 10)) if limit else 60


def render(name: str, settings: SlurmSettings, files: JobFiles, arguments: Sequence[str]) -> str:
    """`arguments` are those of `pipeline.slurm.job`."""
    _check_syntax(settings.setup)
    templates = jinja2.Environment(trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters |= {"directive": _directive, "word": _word}
    template = templates.from_string((shipped("slurm") / "job.sh.j2").read_text())
    return template.render(
        options=_options(name, settings, files),
        setup=settings.setup,
        python=python_command("pipeline.slurm.job"),
        arguments=arguments,
    )


def sbatch(
    files: JobFiles, *options: str, environment: Mapping[str, str]
) -> tuple[str, str | None]:
    """Submit the sweep's script. Returns the job's id, and its cluster if one was asked for."""
    # An #SBATCH line cannot hold every path, and a command line can.
    arguments = ["--parsable", _output(files.log), *options, str(files.script)]
    text = files.script.read_text(errors="replace")
    answer = call("sbatch", *arguments, environment=variables.for_sbatch(environment, text))
    # A site's wrapper may add lines of its own.
    jobs = re.findall(r"(?m)^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S*))?$", answer)
    if not jobs:
        raise SlurmError(f"sbatch printed no job id: {answer.strip()}")
    asked = re.search(r"(?m)^#SBATCH --clusters=([^,\s]+)$", text)
    return jobs[-1][0], jobs[-1][1] or (asked[1] if asked else None)


def _options(name: str, settings: SlurmSettings, files: JobFiles) -> list[str]:
    output = _output(files.log)
    return [
        f"--job-name=airsweep-{name}",
        *settings.requests(),
        "--ntasks-per-node=1",
        *([output] if output.isprintable() else []),
        "--open-mode=append",
        f"--signal=B:USR1@{warning_lead(settings.time)}",
        # Some sites' default is NONE, under which the job would not be the run that was checked.
        *([] if settings.export else ["--export=ALL"]),
        "--no-kill",  # go on when a node fails; guard.py sees to the first
        *([] if "--no-requeue" in settings.options else ["--requeue"]),
    ]


def _output(log: Path) -> str:
    """Slurm expands %j and so on, unless the path has backslashes, which it takes as escapes."""
    special = "\\" if "\\" in str(log) else "%"
    return f"--output={str(log).replace(special, 2 * special)}"


def _directive(option: str) -> str:
    """Quoted for sbatch, which has rules of its own: a backslash escapes even inside quotes."""
    name, equals, value = option.partition("=")
    if re.search(r"""[\s"'\\#$`]""", value):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return name + equals + value


def _word(text: str) -> str:
    """Quoted for bash, on one line: sbatch refuses a script that seems to have DOS line ends."""
    if text.isprintable():
        return shlex.quote(text)
    plain = (
        chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\x{b:02x}" for b in os.fsencode(text)
    )
    return f"$'{''.join(plain)}'"


def _check_syntax(setup: Sequence[str]) -> None:
    if not setup:
        return
    text = "\n".join(setup) + "\n"
    done = subprocess.run(["/bin/bash", "-n"], input=text, capture_output=True, text=True)
    if done.returncode or done.stderr:
        raise InputError(f"the setup lines are not valid bash: {done.stderr.strip()}")
