"""Running the `airsweep` command as a user would, and watching what it costs."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import tomli_w

# Tiny runs that still use the whole link.
TINY = {"dataset": "mnist-mini", "matrices": "fourier", "sparsity": 2, "batch_size": 1, "rounds": 2}


@dataclass
class Cost:
    seconds: float = 0.0  # wall time
    cpu_seconds: float = 0.0  # of the command's own process
    megabytes: float = 0.0  # its largest resident size that was seen


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="airsweep-bench-") as folder:
        yield Path(folder)


def write_sweep(folder: Path, base: dict[str, Any], grid: dict[str, list[Any]]) -> Path:
    """The results of this sweep will be in folder / "results" / "bench"."""
    path = folder / "bench.toml"
    path.write_text(tomli_w.dumps({"base": base, "grid": grid}))
    return path


def airsweep(
    folder: Path,
    *arguments: object,
    watch: Callable[[psutil.Process], object] = lambda process: None,
    status: int = 0,
) -> Cost:
    """Run the command in `folder`, and call `watch` every so often until it ends."""
    # Throw-away runs must not reach the user's own MLflow server.
    environment = {key: value for key, value in os.environ.items() if key != "MLFLOW_TRACKING_URI"}
    command = [sys.executable, "-m", "airsweep", *map(str, arguments)]
    cost, started = Cost(), time.perf_counter()
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as child,
    ):
        process = psutil.Process(child.pid)
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                cost.cpu_seconds = own_cpu_seconds(process)
                cost.megabytes = max(cost.megabytes, process.memory_info().rss / 1e6)
                watch(process)
            time.sleep(min(0.2, 0.002 + (time.perf_counter() - started) / 100))
    cost.seconds = time.perf_counter() - started
    if child.returncode != status:
        raise RuntimeError(f"{command} failed:\n{(folder / 'log').read_text()[-3000:]}")
    return cost


def own_cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system
