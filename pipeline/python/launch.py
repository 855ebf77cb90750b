"""`airsweep.run`: the command in a process of its own, watched from the caller's.

Ray, its variables and the signal handlers then never touch the caller, who may have a Ray too.
With `workers=0` it is `here.py` that runs the command.
"""

import contextlib
import json
import os
import signal
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pipeline.console import say
from pipeline.host.processes import python_command
from pipeline.host.system import require_unix
from pipeline.python.documents import as_document, as_settings
from pipeline.python.here import run_here
from pipeline.python.relay import EVENT
from pipeline.python.results import Results, load
from pipeline.running.display import Display
from pipeline.running.options import CHECKPOINT_SECONDS
from pipeline.store.sweep import SweepFolder
from sim.errors import InputError
from sim.parts.namespace import callers_path


def run(
    sweep: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] = "results",
    *,
    set: Mapping[str, Any] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    engine: str = "auto",
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    gpus_per_run: float = 0,
    address: str | None = None,
    revised: str | None = None,
    mlflow: bool = True,
    tracking_uri: str | None = None,
) -> Results:
    """Run what is not finished, write the report and return the results, as `airsweep run` does.

    The other arguments are that command's options. With `workers=0` the runs are made in your
    own process, which answers sooner and stops at breakpoints. Figures then wait until asked for.

    Args:
        sweep: A sweep file, the name of a ready-made sweep, or a dict in the shape of such a file.
            In a dict, a part may be the class or the function itself.
        out: The results root. The sweep gets a folder in it.
        set: Values that replace the sweep's, as in `{"seed": [0, 1]}`.

    Returns:
        The `Results` of the sweep's folder, as `load` gives them.

    Raises:
        InputError: For bad input, before anything runs.
        RuntimeError: If a run failed, or the sweep could not go on. `load` opens what there is.
        KeyboardInterrupt: After an interrupt, once the work is saved. The same call goes on.
    """
    require_unix("run")
    root = Path(out).expanduser()
    options = {
        "out": root,
        "data-dir": data_dir,
        "workers": workers,
        "engine": engine,
        "checkpoint-seconds": checkpoint_seconds,
        "gpus-per-run": gpus_per_run,
        "address": address,
        "revised": revised,
        "tracking-uri": tracking_uri,
    }
    flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
    flags += [f"--set={each}" for each in as_settings(set or {}, root)]
    source = as_document(sweep, root) if isinstance(sweep, Mapping) else os.fspath(sweep)
    flags += ["--no-mlflow"] * (not mlflow)
    if workers == 0:
        ending = run_here(source, flags, mlflow, tracking_uri)
    else:
        ending = _watch({"sweep": source, "flags": flags, "path": callers_path()})
    if "problems" in ending:
        raise InputError(*ending["problems"])
    if "error" in ending:
        raise RuntimeError(ending["error"])
    folder = SweepFolder(Path(ending["folder"]))
    if ending["status"]:
        raise RuntimeError(_why_unfinished(folder))
    return load(folder.path)


def _watch(order: dict[str, Any]) -> dict[str, Any]:
    """The order goes by a pipe, since it may hold a password. When that closes, the sweep stops."""
    process = subprocess.Popen(
        python_command("pipeline.python.relay"),
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,  # so that an interrupt reaches it once, and from us
    )
    assert process.stdin and process.stdout
    ending: dict[str, Any] = {}
    interrupted = False
    with process, contextlib.closing(Display()) as display:
        print(json.dumps(order), file=process.stdin, flush=True)
        while True:
            try:
                for event in _events(process.stdout):
                    if "progress" in event:
                        display.update(*event["progress"])
                    else:
                        ending = event
                break
            except KeyboardInterrupt:
                interrupted = True
                process.send_signal(signal.SIGINT)
    if interrupted:
        raise KeyboardInterrupt
    died = f"airsweep ended with status {process.returncode}. Call airsweep.run again to resume"
    return ending or {"error": died}


def _events(lines: Iterator[str]) -> Iterator[dict[str, Any]]:
    """All other output is shown."""
    for line in lines:
        text, mark, event = line.rstrip("\n").partition(EVENT)
        if text or not mark:
            say(text)
        if mark:
            yield json.loads(event)


def _why_unfinished(folder: SweepFolder) -> str:
    failed = [each for each in folder.runs() if each.state.status == "failed"]
    rest = f"airsweep.load({str(folder.path)!r}) opens what there is"
    if not failed:
        return f"the sweep was stopped. Call airsweep.run again to resume; {rest}"
    return (
        f"{len(failed):,} of the runs failed. Call airsweep.run again to retry them; {rest}. Run "
        f"{failed[0].run_id} said:\n\n{failed[0].state.error}"
    )
