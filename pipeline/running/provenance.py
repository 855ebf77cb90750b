"""What made a run's results: the code, the machine and the data."""

import contextlib
import functools
import json
import os
import platform
import socket
import subprocess
import sys
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from sim.planning.revisions import FIRST

_COMPUTING = ("numpy", "scipy", "numba", "torch")
_PACKAGES = ("airsweep", *_COMPUTING, "ray")
_DECIDES_LAST_BITS = ("engine", "processor", "device")


def describe_attempt(
    *,
    from_round: int,
    rounds: int,
    engine: str | None,
    device: str,
    data_checksum: str | None,
    commit: str | None,
    revisions: dict[str, int],
) -> dict[str, Any]:
    """An entry of provenance.json."""
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "from_round": from_round,
        "rounds": rounds,
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "job": os.environ.get("SLURM_JOB_ID"),
        "processor": _processor(),
        "device": device if device == "cpu" else sys.modules["torch"].cuda.get_device_name(),
        "engine": engine,
        "data_checksum": data_checksum,
        "commit": commit,
        "revisions": revisions,
        "versions": _versions(),
    }


def change_of_machinery(earlier: list[dict[str, Any]], entry: dict[str, Any]) -> str | None:
    """A warning if the rounds that `entry` goes on from were computed in another way."""
    before = [old for old in earlier if old.get("from_round", 0) < entry["from_round"]]
    changes = [
        f"the {key} {entry[key]} after {old.get(key)}"
        for old in before[-1:]
        for key in _DECIDES_LAST_BITS
        if old.get(key) != entry[key]
    ]
    if not changes:
        return None
    return (
        f"goes on with {' and '.join(changes)}: its results are as valid, but may not be "
        "bit for bit those of an undisturbed run"
    )


def computes_alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two attempts must give the same bits."""

    def machinery(attempt: dict[str, Any]) -> list[Any]:
        versions = [attempt.get("versions", {}).get(name) for name in _COMPUTING]
        corrected = {k: v for k, v in attempt.get("revisions", {}).items() if v > FIRST}
        return [*map(attempt.get, _DECIDES_LAST_BITS), *versions, corrected]

    return first.get("device") == "cpu" and machinery(first) == machinery(second)


def source_commit() -> str | None:
    """airsweep's own commit, if it runs from a checkout or was installed from a git URL."""
    root = Path(__file__).resolve().parents[2]
    if (root / ".git").exists():
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        environment = os.environ | {"GIT_OPTIONAL_LOCKS": "0"}
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            return subprocess.check_output(
                command, cwd=root, env=environment, text=True, timeout=10, stderr=subprocess.DEVNULL
            ).strip()
    with contextlib.suppress(metadata.PackageNotFoundError):
        origin = json.loads(metadata.distribution("airsweep").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
