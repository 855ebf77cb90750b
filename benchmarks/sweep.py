"""What Ray, the store, MLflow and the report add to eight runs on two cores."""

import contextlib
import time
from pathlib import Path
from typing import Any

import psutil

from benchmarks.command import airsweep, scratch_folder, write_sweep
from benchmarks.measure import Setting, Table, apart, new_process
from pipeline.store.sweep import SweepFolder
from sim import Config, simulate

_LOOK_SECONDS = 5.0


def run(setting: Setting) -> Table:
    seeds, rounds = (2, 40) if setting.quick else (8, 100)
    base = setting.parameters(scheme="blue", rounds=rounds)
    apart(_simulate, setting, base | {"rounds": 1})  # Neither side should have to compile.

    started = time.perf_counter()
    with new_process() as first, new_process() as second:
        turns = (((first, second)[seed % 2], base | {"seed": seed}) for seed in range(seeds))
        for job in [process.submit(_simulate, setting, values) for process, values in turns]:
            job.result()
    direct = time.perf_counter() - started

    workers = _Workers()
    with scratch_folder() as folder:
        sweep = write_sweep(folder, base, {"seed": list(range(seeds))})
        data = ["--data-dir", setting.data_dir] if setting.data_dir else []
        cost = airsweep(folder, "run", sweep, "--workers", 2, *data, watch=workers.look)
        in_rounds = sum(run.state.seconds for run in SweepFolder(folder / "results/bench").runs())

    yield f"{seeds} BLUE runs of {rounds} rounds", "measured"
    yield "`simulate` in two processes", f"{direct:.1f} s"
    yield "`airsweep run --workers 2`, with MLflow and the report", f"{cost.seconds:.1f} s"
    yield "extra wall time", f"{cost.seconds / direct - 1:+.1%}"
    # A change in the machine's speed between the two sides does not move this one.
    outside = cost.seconds - in_rounds / 2
    yield (
        "of the sweep's time, outside the rounds",
        f"{outside:.1f} s, {outside / cost.seconds:.1%}",
    )
    if workers.resident:
        yield "a worker's largest resident size", f"{workers.resident / 1e6:.0f} MB"
        yield "a worker loaded PyTorch", "yes" if workers.loaded_torch else "no"


def _simulate(setting: Setting, parameters: dict[str, Any]) -> None:
    list(simulate(Config(**parameters), setting.data_dir))


class _Workers:
    """Looks at Ray's workers now and then: often would slow the sweep."""

    def __init__(self) -> None:
        self.resident, self.loaded_torch = 0, False
        self._next_look = 0.0

    def look(self, driver: psutil.Process) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_SECONDS
        for process in driver.children(recursive=True):
            if " ".join(process.cmdline()).startswith("ray::") and psutil.LINUX:
                self.resident = max(self.resident, process.memory_info().rss)
                maps = Path(f"/proc/{process.pid}/maps")
                with contextlib.suppress(OSError):
                    self.loaded_torch |= "libtorch" in maps.read_text()
