"""Starting Python processes, and leaving none behind."""

import contextlib
import ctypes
import importlib
import os
import signal
import sys
from collections.abc import Iterator

import psutil

_ENTRY = "airsweep._entry"
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


def python_command(module: str) -> list[str]:
    """Runs our `module`, whatever the user's own modules are called."""
    return [sys.executable, "-P", "-m", _ENTRY, module]


class EntryFirst:
    """Unpickling this does for a process that Ray has started what `python_command` does."""

    def __reduce__(self) -> tuple[object, ...]:
        return importlib.import_module, (_ENTRY,)


def kill_group(leader: int) -> None:
    """A process that we started in a group of its own, with all that it has started."""
    with contextlib.suppress(ProcessLookupError, PermissionError, psutil.Error):
        if hasattr(os, "killpg"):
            os.killpg(leader, signal.SIGKILL)
        else:  # Windows
            for process in [*psutil.Process(leader).children(True), psutil.Process(leader)]:
                with contextlib.suppress(psutil.Error):
                    process.kill()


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
