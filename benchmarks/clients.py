"""What the clients' parts add to local training, and the engine that each keeps."""

from typing import Any

import numpy as np

from benchmarks.measure import Setting, Table, advance, cpu_seconds
from sim.simulation import Simulation

_NETWORKS: dict[str, dict[str, Any]] = {
    "`cnn`; 20 × 3 × 500": {},
    "`lenet`; 20 × 20 × 64": {"model": "lenet", "local_steps": 20, "batch_size": 64},
    "`mlp`; 20 × 20 × 64": {"model": "mlp", "local_steps": 20, "batch_size": 64},
    "`mlp`; 20 × 60 × 10": {"model": "mlp", "local_steps": 60, "batch_size": 10},
}
_CHOICES: dict[str, dict[str, Any]] = {
    "`sgd`": {},
    "`scaffold`": {"local_algorithm": "scaffold"},
    "`adam`": {"local_algorithm": "adam"},
    "`crop-flip`": {"augmentation": "crop-flip"},
    "`gaussian`": {"privacy": "gaussian"},
}


def run(setting: Setting) -> Table:
    _, *others = _CHOICES
    yield "network; clients × steps × batch", "engine", *others
    for label, network in _NETWORKS.items():
        base = network | {"scheme": "genie", "eval_every": 1000}
        base |= {"local_steps": 1} if setting.quick else {}
        trained = setting.simulation(**base)
        advance(trained, 0 if setting.quick else 10)
        runs = [setting.simulation(**base, **choice) for choice in _CHOICES.values()]
        for each in runs:  # the kernels skip dead features, so all must train the same weights
            each.source.weights = trained.source.weights
        # In turns, so that a busy moment slows all alike.
        turns = range(2, 3 if setting.quick else 17)
        seconds = np.array([[_local_training(each, at) for each in runs] for at in turns])
        ratios = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
        engines = " and ".join(sorted({str(each.source.engine_name) for each in runs}))
        yield label, engines, *(f"{x:.2f}×" for x in ratios)


def _local_training(simulation: Simulation, round_number: int) -> float:
    source = simulation.source
    return cpu_seconds(source.updates, np.arange(source.config.clients), round_number)
