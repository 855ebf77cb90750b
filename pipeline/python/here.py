"""`airsweep.run` with `workers=0`: the command in the caller's own process."""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pipeline.console import warn
from pipeline.host.processes import python_command
from pipeline.host.signals import catching
from pipeline.python.relay import carry_out

_ONE_SWEEP = threading.RLock()  # the user's modules and the handlers of signals are the process's


def run_here(
    sweep: str | dict[str, Any], flags: list[str], mlflow: bool, tracking_uri: str | None
) -> dict[str, Any]:
    """Returns how it ended. A signal has its usual effect once the work is saved."""
    ending: dict[str, Any] = {"error": "the sweep was stopped before anything ran"}
    with _ONE_SWEEP, catching() as stop, contextlib.chdir("."), contextlib.suppress(SystemExit):
        path = sys.path[:]
        try:
            ending = carry_out(sweep, flags, mlflow=False, figures=False)
        finally:
            sys.path[:] = path
    if mlflow and "folder" in ending:
        _mirrors().submit(_mirror, Path(ending["folder"]), tracking_uri)
    if stop.signal == signal.SIGINT:
        raise KeyboardInterrupt
    if stop.signal:
        signal.raise_signal(stop.signal)
    return ending


def wait_for_mirrors() -> None:
    _mirrors().submit(lambda: None).result()


@functools.cache
def _mirrors() -> ThreadPoolExecutor:
    """Importing MLflow takes longer than a tiny sweep, so only Python's exit waits for it."""
    return ThreadPoolExecutor(1, "airsweep-mirror")


def _mirror(folder: Path, tracking_uri: str | None) -> None:
    done = subprocess.run(
        [*python_command("pipeline"), "sync", str(folder)],
        # A password in the URI stays off the command line.
        env=os.environ | ({"MLFLOW_TRACKING_URI": tracking_uri} if tracking_uri else {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        process_group=0,  # out of reach of an interrupt that is meant for the next cell
        check=False,
    )
    if done.returncode and folder.exists():
        warn(f"{folder} is not mirrored into MLflow: {done.stderr.strip()[-500:]}")
