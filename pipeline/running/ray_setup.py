"""What every private Ray needs, on one machine or in a Slurm job."""

import contextlib
import ctypes
import logging
import math
import os
import secrets
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from pipeline.errors import PipelineError
from pipeline.store.files import writing

# To be set before Ray is imported.
QUIET_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, it would reinstall everything
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
# A node that has a TPU would ask the cloud's metadata server about it.
NO_TPU = {"TPU": 0}

_LONGEST_FOLDER = 36  # leaves room for Ray's sockets, whose paths stop at 107 bytes
_BESIDE_THE_RUNS = 2**30  # bytes for Ray itself, the driver and the MLflow mirror
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def ray_environment(folder: Path, token_file: Path, *, loopback: bool) -> dict[str, str]:
    """The variables that a private Ray's nodes and its driver need before they import Ray."""
    return QUIET_ENVIRONMENT | {
        "RAY_TMPDIR": str(folder),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(token_file),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0" if loopback else "1",
        "RAY_worker_register_timeout_seconds": "300",  # imports are slow on a shared file system
        "RAY_enable_metrics_collection": "0",
        "RAY_task_events_report_interval_ms": "0",  # only the dashboard reads them
        # Ray judges memory by the whole machine, and would kill our runs for a neighbour's use.
        "RAY_memory_monitor_refresh_ms": "0",
    }


def use_environment(environment: dict[str, str]) -> None:
    """Apply `ray_environment` to this process, in place of the settings of any other Ray."""
    for name in ("RAY_ADDRESS", "RAY_AUTH_TOKEN", "RAY_REDIS_ADDRESS"):
        os.environ.pop(name, None)
    os.environ.update(environment)


def disable_head_extras(*, log_monitor: bool = True) -> None:
    """Call this in the process that starts a head, before `ray.init` or `ray start` runs in it.

    Ray's API server asks three clouds' metadata addresses where it is, even with the dashboard
    and the usage statistics off, and no option leaves it out. The autoscaler only costs time,
    and so does the log monitor unless there is users' code whose output should be shown.
    """
    from ray._private.node import Node

    for name in ("start_api_server", "start_monitor", *["start_log_monitor"] * (not log_monitor)):
        setattr(Node, name, lambda *_, **__: None)


def join(address: str, **arguments: Any) -> None:
    """Connect this process to a running Ray, as its driver."""
    import ray

    # Ray puts the driver's folder first on its workers' path, where a sim.py would shadow ours.
    with contextlib.chdir("/"):
        ray.init(address, logging_level=logging.ERROR, **arguments)


def new_token() -> str:
    return secrets.token_hex(32)


def write_token(path: Path, token: str) -> None:
    """So that only this user can read it."""
    with writing(path):
        path.unlink(missing_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(token)


@contextlib.contextmanager
def private_folder() -> Iterator[Path]:
    """A temporary folder for this user alone, with a path that Ray's sockets can live under."""
    for parent in (tempfile.gettempdir(), "/tmp", "/var/tmp", "/dev/shm"):
        short = len(os.fsencode(parent)) + len("/airsweep-12345678") <= _LONGEST_FOLDER
        if short and os.access(parent, os.W_OK):
            break
    else:
        raise PipelineError("Ray needs a temporary folder with a short path: set TMPDIR to one")
    with writing(Path(parent)):
        folder = Path(tempfile.mkdtemp(prefix="airsweep-", dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def die_with_parent(signal_number: int = signal.SIGKILL) -> None:
    """Have Linux send this process a signal when the thread that started it ends."""
    _prctl(_PR_SET_PDEATHSIG, signal_number)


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


def usable_cpus() -> int:
    """The cores that the affinity mask and the control groups allow."""
    counts = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        limit = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(limit) == 2:
            counts.append(math.ceil(limit[0] / limit[1]))
    return min(counts)


def usable_memory() -> int:
    """The bytes that the machine has and the control groups allow."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def memory_for_runs(usable: int, object_store_bytes: int) -> int:
    """What is left for runs of a node's `usable` bytes."""
    return max(1, usable - object_store_bytes - min(_BESIDE_THE_RUNS, usable // 4))


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in both of Linux's layouts."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (_CGROUPS / controllers / level for level in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in the files that exist. "max" and -1, which mean no limit, are left out."""
    words = (word for name in names for word in _read(folder / name).split())
    return [int(word) for word in words if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
