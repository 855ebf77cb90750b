"""A sweep of 10,000 tiny runs: the driver's cost and memory, and the commands on its folder.

The sweep is started for real and stopped after a few hundred runs. The other runs' folders are
then filled with copies of their results.
"""

import itertools
import os
import shutil
import signal
from pathlib import Path

import psutil

from benchmarks.command import TINY, airsweep, own_cpu_seconds, scratch_folder, write_sweep
from benchmarks.measure import Setting, Table, apart
from pipeline.store.sweep import SweepFolder
from pipeline.store.writer import RunWriter

_WARM_UP_RUNS = 10


def run(setting: Setting) -> Table:
    seeds, real_runs = (2, 40) if setting.quick else (100, 300)
    grid = {"snr_db": [*range(10, 30)], "antennas": [30, 40, 60, 80, 100], "seed": [*range(seeds)]}
    runs = 100 * seeds
    yield f"{runs:,} runs", "time", "peak MB"
    with scratch_folder() as folder:
        sweep, results = write_sweep(folder, TINY, grid), folder / "results" / "bench"
        driver = _Driver(results, real_runs)
        cost = airsweep(folder, "run", sweep, "--no-mlflow", watch=driver.look, status=1)
        per_run = driver.cpu_seconds_per_run()
        yield "the driver, per run", f"{per_run * 1e3:.1f} ms of CPU", f"{cost.megabytes:.0f}"

        apart(_copy_results, results)
        commands: dict[str, list[object]] = {
            "`plan`": ["plan", sweep],
            "`status`": ["status", results],
            "`report`": ["report", results],
            "`sync`, the first time": ["sync"],
            "`sync`, with nothing new": ["sync"],
        }
        costs = {label: airsweep(folder, *arguments) for label, arguments in commands.items()}
    for label, cost in costs.items():
        yield label, f"{cost.seconds:.1f} s", f"{cost.megabytes:.0f}"
    *_, first, again = costs.values()
    mirror = (first.cpu_seconds - again.cpu_seconds) / runs
    yield "the mirror, per run", f"{mirror * 1e3:.1f} ms of CPU", ""
    yield "cores that one driver keeps busy with runs of 10 s", f"{10 / per_run:,.0f}", ""
    yield "cores that one mirror keeps up with", f"{10 / mirror:,.0f}", ""


class _Driver:
    """Notes the driver's CPU time as runs start, and stops it when enough have."""

    def __init__(self, results: Path, enough: int) -> None:
        self._runs, self._enough = results / "runs", enough
        self._samples: list[tuple[int, float]] = []

    def look(self, driver: psutil.Process) -> None:
        if self._samples and self._samples[-1][0] >= self._enough:
            return
        started = sum(1 for _ in self._runs.glob("*"))
        if started >= _WARM_UP_RUNS:
            self._samples.append((started, own_cpu_seconds(driver)))
        if started >= self._enough:
            driver.send_signal(signal.SIGTERM)

    def cpu_seconds_per_run(self) -> float:
        (runs, seconds), (later_runs, later_seconds) = self._samples[0], self._samples[-1]
        return (later_seconds - seconds) / (later_runs - runs)


def _copy_results(results: Path) -> None:
    sweep = SweepFolder(results)
    runs, claim = list(sweep.runs()), sweep.claim()
    finished = itertools.cycle([run.folder for run in runs if run.state.status == "finished"])
    for run in runs:
        if run.state.status != "finished":
            source = next(finished)
            shutil.rmtree(run.folder.path, ignore_errors=True)
            # Links save space, and the store never writes into a file that exists.
            shutil.copytree(source.path, run.folder.path, copy_function=os.link)
            sinr = (source.config() or {})["predicted_sinr"]
            RunWriter(run.folder, claim).write_config(run.parameters, sinr)
    sweep.revoke()
