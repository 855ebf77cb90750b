"""How long the commands take to answer, and the kernel to compile."""

import statistics
import time

from benchmarks.command import TINY, airsweep, scratch_folder
from benchmarks.measure import Setting, Table, apart


def run(setting: Setting) -> Table:
    yield "start-up", "wall time, s"
    paper = ["paper", *(f"--set={key}={value}" for key, value in TINY.items())]
    commands = {
        "`--help`": ["--help"],
        "`plan`, 35 stored runs": ["plan", *paper],
        "`status`, 35 stored runs": ["status", "results/paper"],
    }
    with scratch_folder() as folder:
        airsweep(folder, "run", *paper, "--no-mlflow")
        for label, arguments in commands.items():
            costs = [airsweep(folder, *arguments) for _ in range(1 if setting.quick else 5)]
            yield label, f"{statistics.median(cost.seconds for cost in costs):.2f}"
        for label in ("compiling the kernels", "with the kernels cached"):
            seconds = apart(_first_round, setting, NUMBA_CACHE_DIR=str(folder / "cache"))
            yield f"a run's set-up and first BLUE round, {label}", f"{seconds:.1f}"


def _first_round(setting: Setting) -> float:
    started = time.perf_counter()
    setting.simulation()
    return time.perf_counter() - started
