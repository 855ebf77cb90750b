"""What every private Ray needs, on one machine or in a Slurm job."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pipeline.cluster import ray_private
from pipeline.errors import PipelineError
from pipeline.host.ulimits import raise_limits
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


def prepare_for_ray() -> None:
    """What a process needs before it imports Ray, whichever one it joins."""
    os.environ.update(QUIET_ENVIRONMENT)
    raise_limits()
    # Ray refuses the variable that Slurm sets for AMD's GPUs, unless HIP's is set too. That one
    # counts among the GPUs that the first leaves visible.
    if (visible := os.environ.get("ROCR_VISIBLE_DEVICES")) is not None:
        count = 0 if visible in ("", "NoDevFiles") else len(visible.split(","))
        os.environ.setdefault("HIP_VISIBLE_DEVICES", ",".join(map(str, range(count))))


def use_environment(folder: Path, *, loopback: bool) -> None:
    """Set up this process for the Ray in `folder`, and for no other, before it imports Ray."""
    for name in ("RAY_ADDRESS", "RAY_AUTH_TOKEN", "RAY_REDIS_ADDRESS"):
        os.environ.pop(name, None)
    prepare_for_ray()
    os.environ.update(ray_private.variables(loopback), RAY_TMPDIR=str(folder))
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN_PATH=str(folder / "token"))


def write_token(folder: Path, token: str) -> None:
    """Into a new `private_folder`, so that only this user can read it."""
    path = folder / "token"
    with writing(path):
        path.touch(0o600, exist_ok=False)
        path.write_text(token)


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


def memory_for_runs(usable: int, object_store_bytes: int) -> int:
    """What is left for runs of a node's `usable` bytes."""
    return max(1, usable - object_store_bytes - min(_BESIDE_THE_RUNS, usable // 4))
