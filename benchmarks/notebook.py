"""How soon `airsweep.run` hands a tiny sweep's summary to a process that has already run one."""

import statistics
import time
from typing import Any

import airsweep
from benchmarks.command import TINY, scratch_folder
from benchmarks.measure import Setting, Table, apart
from pipeline.python.here import wait_for_mirrors

_CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "one run, Ray": ({}, {"workers": 1}),
    "one run, `workers=0`": ({}, {"workers": 0}),
    "four runs, `workers=0`": (
        {"scheme": ["blue", "sum-same"], "snr_db": [10, 20]},
        {"workers": 0},
    ),
}


def run(setting: Setting) -> Table:
    yield "a tiny sweep", "the first call, s", "a later call, s"
    for label, (grid, options) in _CASES.items():
        first, *later = apart(_calls, 2 if setting.quick else 6, grid, options)
        yield label, f"{first:.1f}", f"{statistics.median(later):.2f}"


def _calls(count: int, grid: dict[str, Any], options: dict[str, Any]) -> list[float]:
    """Each has a new seed, and so computes all of its runs."""
    seconds = []
    with scratch_folder() as folder:
        mirror = f"sqlite:///{folder}/mlflow.db"  # and never the user's own server
        for seed in range(count):
            sweep = {"name": f"tiny-{seed}", "base": TINY | {"seed": seed}, "grid": grid}
            started = time.perf_counter()
            assert len(airsweep.run(sweep, folder, tracking_uri=mirror, **options).summary)
            seconds.append(time.perf_counter() - started)
        wait_for_mirrors()
    return seconds
