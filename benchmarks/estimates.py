"""`plan`'s estimates of a run's time and memory, against what the run takes."""

import time
from pathlib import Path
from typing import Any

from benchmarks.measure import Setting, Table, advance, apart, peak_megabytes
from sim.planning.cost import SECONDS_PER_ROUND
from sim.planning.prepare import for_engine, prepare
from sim.simulation import Simulation

_ZOO = Path(__file__).with_name("zoo.py")
_SHORT = {"scheme": "genie", "batch_size": 64, "rounds": 2}
_LARGE = {"scheme": "blue", "matrices": "fourier", "recovery": "amp"}
_TENS = {"model": "mlp", "batch_size": 10, "local_steps": 60}
_CASES: dict[str, dict[str, Any]] = {
    "`cnn`, `blue`": {"scheme": "blue", "rounds": 100},
    "`linear`, `sum-same`": {"model": "linear", "scheme": "sum-same", "rounds": 100},
    "`mlp`, 60 steps of 10": _TENS | {"rounds": 10},
    "the same on `torch`": _TENS | {"engine": "torch"},
    "the same with `adam`": _TENS | {"local_algorithm": "adam"},
    "`mlp`, `blue` with `amp`": _LARGE | {"model": "mlp", "rounds": 4},
    "`mlp`, `blue` with `mp-iht`": {"model": "mlp", "scheme": "blue", "matrices": "fourier"},
    "`lenet`": {"model": "lenet", "rounds": 40},
    "`resnet`, `blocks = 3`": {"model": "resnet", "model_options": {"blocks": 3}, "rounds": 1},
    "a frozen ResNet-18 with adapters": {"model": f"{_ZOO}:with_adapters", "local_steps": 1},
    "an LSTM": {"model": f"{_ZOO}:recurrent"},
}


def run(setting: Setting) -> Table:
    yield "run", "engine", "time, s", "`plan`'s", "peak MB", "`plan`'s MB"
    for label, case in list(_CASES.items())[: 1 if setting.quick else None]:
        values = _SHORT | case | ({"rounds": 1} if setting.quick else {})
        yield label, *apart(_measured, setting, values)


def _measured(setting: Setting, values: dict[str, Any]) -> tuple[str, ...]:
    engine = values.pop("engine", "auto")
    setup = for_engine(prepare(setting.config(**values)), engine, "cpu")
    simulation = Simulation(setup, setting.data(), engine=engine)
    started = time.process_time()
    advance(simulation, setup.config.rounds + 1)
    took, guess = time.process_time() - started, setup.round_cost * setup.config.rounds
    times = f"{took:.1f}", f"{guess * SECONDS_PER_ROUND:.1f}"
    return (
        f"`{setup.engine}`",
        *times,
        f"{peak_megabytes():,.0f}",
        f"{setup.memory_bytes / 1e6:,.0f}",
    )
