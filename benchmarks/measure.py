"""What the benchmarks share. Each has a `run(setting)` that yields a header and then rows."""

import contextlib
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np

from sim.arrays import Indices, Real
from sim.data import load_dataset
from sim.data.dataset import Dataset
from sim.federation.clients import Federation
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.parts.stage import Stages
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from sim.updates.training import Training

Result = TypeVar("Result")
Table = Iterator[tuple[str, ...]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Setting:
    dataset: str
    data_dir: Path | None
    quick: bool

    def parameters(self, **changes: Any) -> dict[str, Any]:
        """The paper's parameters, but for `changes`."""
        return {"dataset": self.dataset, "batch_size": 10 if self.quick else 500} | changes

    def config(self, **changes: Any) -> Config:
        return Config(**self.parameters(**changes))

    def data(self) -> Dataset:
        return load_dataset(self.dataset, self.data_dir)

    def simulation(self, **changes: Any) -> Simulation:
        """A simulation after its first round, which compiles kernels and builds matrices."""
        simulation = Simulation(prepare(self.config(**changes)), self.data())
        advance(simulation, 2)
        return simulation


def typical_round(setting: Setting) -> tuple[Real, Indices]:
    """Partly trained weights, which leave more features alive than new ones, and some batches."""
    simulation = setting.simulation(scheme="genie", batch_size=5, eval_every=1000)
    advance(simulation, 1 if setting.quick else 200)
    config = setting.config()
    federation = Federation(Stages(Parts(config))["partition"], setting.data().train_labels, None)
    batches = [federation.batches(client, 1) for client in range(config.clients)]
    return simulation.source.weights, np.stack(batches)


def advance(simulation: Simulation, rounds: int) -> None:
    for _ in range(rounds):
        simulation.step()


def round_and_link(simulation: Simulation, rounds: int) -> tuple[float, float]:
    """The seconds of a round, and of all that happens outside the engine."""
    source, in_engine = simulation.source, []
    assert isinstance(source, Training)

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.process_time()
            result = method(*arguments)
            in_engine.append(time.process_time() - started)
            return result

        return call

    for name in ("train", "logits"):
        setattr(source.engine, name, timed(getattr(source.engine, name)))
    whole = cpu_seconds(advance, simulation, rounds)
    return whole / rounds, (whole - sum(in_engine)) / rounds


def cpu_seconds(function: Callable[..., object], *arguments: Any) -> float:
    started = time.process_time()
    function(*arguments)
    return time.process_time() - started


def peak_megabytes() -> float:
    """This process's largest resident size. On Linux, getrusage would count its parent's."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def new_process(**environment: str) -> ProcessPoolExecutor:
    """Start one process, whose libraries use one thread and see `environment`."""
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with mock.patch.dict(os.environ, _ONE_THREAD | environment):
        process.submit(int).result()
    return process


def apart(function: Callable[..., Result], *arguments: Any, **environment: str) -> Result:
    """Call a function in a process of its own."""
    with new_process(**environment) as process:
        return process.submit(function, *arguments).result()
