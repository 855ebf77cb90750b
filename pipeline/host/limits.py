"""The cores and memory that this process may use, and the share of a GPU that a run may."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def check_gpu_share(share: float) -> float:
    if share and not 0.01 <= share <= 1:
        raise ValueError("must be 0, or a share of one GPU from 0.01 to 1")
    return share


def runs_per_gpu(share: float) -> int:
    return int(1 / share + 1e-6)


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
    import psutil  # --help imports this module

    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder, "memory.max", "memory.limit_in_bytes")
    return min(limits)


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
