"""One round of the user's client-side code on made-up examples, to see what shapes it returns."""

import dataclasses

import numpy as np

from sim.data.dataset import DataInfo, Dataset
from sim.facts import RunFacts
from sim.federation.delays import delays_in
from sim.federation.schedules import factors_in
from sim.parts.loading import load_part
from sim.parts.registry import KINDS
from sim.parts.stage import Stage, Stages
from sim.streams import stream
from sim.updates.slips import IN_LOCAL_TRAINING
from sim.updates.training import Training

_NEED_A_MODEL = (*IN_LOCAL_TRAINING, "evaluation", "downlink", "privacy")
ON_THE_CLIENTS = (*_NEED_A_MODEL, "schedule", "delay")
_EXAMPLES = 7  # unlike most numbers of outputs, so that a transposed array does not pass
_CLIENTS = 2
_MOST_ROUNDS = 2000  # for which the schedule and the delay are asked


def try_the_clients(run: RunFacts) -> None:
    """Raises whatever the round would."""
    config, stages, chosen = run.config, Stages(run.parts), np.arange(run.config.clients_per_round)
    if any(map(run.parts.is_own, _NEED_A_MODEL)):
        usual = load_part("partition", KINDS["partition"].default)
        to_everyone = Stage(usual, lambda y, count, _: [np.arange(len(y))] * count, config)
        training = Training(stages, _made_up(run.data), "torch", "cpu", to_everyone)
        stages.build_the_rest(ON_THE_CLIENTS)
        training.evaluate(0)
        training.updates(chosen[:_CLIENTS], 1)
        if training.second_vectors is not None:
            training.receive(training.second_vectors[0], chosen[:_CLIENTS])
        _ = training.epsilon
    stages = Stages(run.parts)
    for round_number in range(1, min(config.rounds, _MOST_ROUNDS) + 1):
        if run.parts.is_own("schedule"):
            factors_in(stages["schedule"], round_number)
        if run.parts.is_own("delay"):
            delays_in(stages["delay"], chosen, round_number)


def _made_up(data: DataInfo) -> Dataset:
    """Of the real examples' shape, type and range, which a named set need not be downloaded for."""
    rng, shape = stream(0, "made up"), (_EXAMPLES, *data.input_shape)
    low, high = (0, 255) if data.extremes is None else data.extremes
    inputs = low + rng.random(shape) * np.subtract(high, low)
    inputs = (inputs.round() if data.whole else inputs).astype("u1" if data.pixels else "f4")
    labels = np.arange(_EXAMPLES) % len(data.class_counts)
    made = Dataset(inputs, labels, inputs, labels, len(data.class_counts), "", optimum=data.optimum)
    if not data.real_targets:
        return made
    targets = rng.random((_EXAMPLES, data.real_targets), np.float32)
    return dataclasses.replace(made, train_targets=targets, test_targets=targets)
