"""Starting Python processes, and leaving none behind."""

import contextlib
import ctypes
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


def python_command(module: str) -> list[str]:
    """Runs `module`, with the working folder on the import path only if it is on ours."""
    hidden = [] if {"", str(Path.cwd())} & set(sys.path) else ["-P"]
    return [sys.executable, *hidden, "-m", module]


def die_with_parent() -> None:
    """Have Linux kill this process when the thread that started it ends."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


@contextlib.contextmanager
def owning_descendants() -> Iterator[None]:
    """For a process that only keeps a Ray node: kills all that it started, orphans included."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        yield
    finally:
        for _ in range(10):  # one may start another while it is being killed
            descendants = psutil.Process().children(recursive=True)
            if not descendants:
                break
            for process in descendants:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(descendants, timeout=1)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, int(value), 0, 0, 0)
