"""Runs on losses ½·H_k·(x − b_k)², for which every step is known in closed form."""

import numpy as np

from sim import Config
from sim.data import load_dataset
from sim.planning.prepare import prepare
from sim.simulation import Simulation

PLAIN = {
    "task": "regression",
    "scheme": "genie",
    "model": "linear",
    "model_options": {"bias": False},
    "partition": "natural",
    "global_lr": 1,
    "global_lr_decay": 0,
    "eval_every": 10**6,
}


def started(**values):
    """A simulation after round 0."""
    setup = prepare(Config(**values))
    simulation = Simulation(setup, load_dataset(setup.dataset))
    simulation.step()
    return simulation


def quadratics(curvatures, centres, sizes=2, copies=1, start=0.0, **values):
    """Each of the `copies` is a target of its own, and so an independent weight x."""
    client = np.repeat(np.arange(len(curvatures)), sizes)
    x = np.sqrt(np.array(curvatures, float))[client, None]
    y = np.tile(x * np.array(centres)[client, None], copies)
    data = {"x_train": x, "y_train": y, "x_test": x, "y_test": y, "client": client}
    simulation = started(**PLAIN | {"dataset": data, "clients": len(curvatures)} | values)
    simulation.source.weights = np.full(copies, start, np.float32)
    return simulation


def path_of(simulation):
    """The weights after each round from 1, (rounds, copies)."""
    return np.array([simulation.source.weights for _ in simulation.records()])
