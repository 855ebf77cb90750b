"""Every value that a sweep sets reaches the part that reads it and the id, or gets a true note."""

import dataclasses
import random

import numpy as np
import pytest
from pydantic import BaseModel

from pipeline.sweeps import load_sweep
from sim import Config, InputError, simulate
from sim.data import load_dataset
from sim.parameters.config import DEFAULTS, READ_BY, check_value
from sim.parts.chosen import Parts
from sim.parts.registry import KINDS, MATRICES
from sim.parts.stage import Stage
from sim.simulation import Simulation
from tests.helpers import write_files

MINE = """
    import numpy as np
    import airsweep

    def _cuts(config, rng, clients):
        return np.cumsum(rng.dirichlet([config.dirichlet_alpha] * clients))[:-1]

    def partition(labels, clients, rng, config):
        sizes = 20 * np.arange(1, clients) + (_cuts(config, rng, clients) * 100).astype(int)
        return np.split(rng.permutation(len(labels)), sizes + config.shards_per_client)

    def placement(clients, rng, config):
        return config.fading_db or np.linspace(config.fading_min_db, config.fading_max_db, clients)

    def recovery(matrix, symbols, sparsity, config):
        return matrix.adjoint(symbols) * sparsity / (1 + getattr(config, "iht_iterations"))

    def aggregation(updates, weights, config):
        return config.clip_factor * weights @ updates + config.trim_fraction * updates[0]

    def selection(clients, count, round_number):
        return (np.arange(count) * 3 + round_number) % clients

    def combiner(channels, *, gain=0.5):
        return gain * np.linalg.pinv(channels)

    def server_optimiser(update, round_number, horizon):
        return update * round_number / horizon

    def local_algorithm(weights, client):
        return 0.5 * client.sgd(weights)

    def local_loss(outputs, targets):
        return -outputs.log_softmax(1).gather(1, targets[:, None]).mean() / 2

    def augmentation(inputs, rng):
        return inputs * rng.random()

    def schedule(round_number):
        return 1 / round_number, 0.5

    def evaluation(outputs, targets):
        return {"largest": outputs.max()}

    def downlink(weights, clients, rng):
        return np.outer(1 - clients / 100, weights)

    def privacy(update, rng):
        return update + rng.laplace(0, 1e-3, len(update))

    def delay(clients, rng):
        return clients % 2

    def power_control(fading, round_number):
        return np.full(len(fading), 0.5), np.linspace(0.2, 1, len(fading)) / round_number

    def pilots(fading, pilot_length):
        return np.arange(len(fading))[::-1] % pilot_length

    def transmitter(signals, rng):
        return signals * rng.random(signals.shape)

    def front_end(received, rng):
        return received + rng.normal(size=received.shape)

    class channel(airsweep.Channel):
        def covariance(self, client):
            return 0.5 + 0.5 * np.eye(self.site.config.antennas)

    class scheme(airsweep.Blue):
        def merge(self, recovered, uplink):
            return uplink.merge(recovered) * self.system.config.shards_per_client
"""
# The first of each is the usual one.
VALUES = {
    key: [kind.default, *(x for x in kind.built_in if x != kind.default), f"mine.py:{key}"]
    for key, kind in KINDS.items()
} | {
    "model": ["cnn"],  # the others take seconds to compile
    "dataset": ["digits.npz"],
    "partition": ["iid", "by-class", "dirichlet", "shards", "mine.py:partition"],
    "seed": [0, 1],
    "rounds": [2, 3],
    "eval_every": [2, 1],
    "snr_db": [20, 10],
    "transmit_power_dbm": ["default", -50, -60],
    "bandwidth_hz": [2e7, 1e6],
    "noise_figure_db": [7, 3],
    "pilot_length": [5, 6],
    "coherence_length": [750, 25],
    "antennas": [8, 10],
    "clients": [4, 5],
    "participation": [1, 0.5, 0.99],
    "fading_min_db": [-20, -10],
    "fading_max_db": [0, 5],
    "fading_db": ["default", [-30, -20, -1, 0]],
    "sparsity": [4, 6],
    "measurements": ["default", 50, 70],
    "matrices": ["fourier", *(name for name in MATRICES if name != "fourier")],
    "iht_iterations": [2, 0],
    "quantisation_bits": [0, 2],
    "channel_knowledge": ["estimated", "perfect"],
    "power_cap_db": [0, 1],
    "clip_factor": [0.5, 0.25],
    "trim_fraction": [0.3, 0.1],
    "attack": ["none", "flip", "inflate"],
    "attackers": [1, 4],
    "attack_scale": [2, 3],
    "updates": ["gaussian", "trained"],
    "update_size": [200, 300],
    "local_steps": [2, 1],
    "batch_size": [4, 6],
    "local_lr": [0.01, 0.02],
    "global_lr": [0.3, 0.5],
    "global_lr_decay": [0, 0.5],
    "dirichlet_alpha": [5, 100],
    "shards_per_client": [3, 5],
    "local_epochs": ["default", 1],
    "local_momentum": [0, 0.9],
    "weight_decay": [0, 0.1],
    "proximal_mu": [0, 1],
    "normalise": ["unit", "standard"],
    "validation_fraction": [0, 0.2],
    "task": ["classification"],  # the other needs other data
    "evaluate_training": [False, True],
    "max_delay": [100, 1],
    "staleness_exponent": [0, 0.5],
}
CHANGED = [key for key, values in VALUES.items() if len(values) > 1]


@pytest.fixture
def study(own_folder):
    write_files(".", {"mine.py": MINE})
    rng, labels = np.random.default_rng(0), np.arange(300) % 10
    np.savez("digits.npz", x=rng.integers(256, size=(300, 28, 28), dtype=np.uint8), y=labels)
    return load_dataset("digits.npz")


def loaded(values, **grid):
    base = {key: value for key, value in values.items() if key not in grid}
    if grid.get("transmit_power_dbm") or base["transmit_power_dbm"] != "default":
        base.pop("snr_db", None)
    return load_sweep({"base": base, "grid": grid})


def outcome(setup, data):
    run = Simulation(setup, data)
    # Whether a closed form or physical units are stated is no result.
    unstated = dict.fromkeys(("predicted_nmse", "energy_j", "airtime_s"))
    records = [dataclasses.replace(record, **unstated) for record in run.records()]
    return repr(records), run.source.weights.tobytes()


def forced(setup, key, value):
    """The plain way: the parts are handed the value, though planning would drop it."""
    update = {} if value == "default" else {key: check_value(key, value)}
    config = BaseModel.model_copy(setup.config, update=update)
    return dataclasses.replace(setup, config=config, parts=Parts(config))


def reached_by(setup, data):
    """The parameters that a run reads, and the kinds of part that it calls."""
    reached, read, call = set(), Config.__getattribute__, Stage.off_the_trail
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Config, "__getattribute__", lambda x, name: reached.add(name) or read(x, name)
        )
        patch.setattr(
            Stage, "off_the_trail", lambda x, *a, **k: reached.add(x.part.key) or call(x, *a, **k)
        )
        outcome(setup, data)
    return reached


def a_change_of(key, rng):
    """A possible run, and a sweep of it with two values of `key`."""
    while True:
        values = {k: rng.choice(x) if rng.random() < 0.3 else x[0] for k, x in VALUES.items()}
        values["updates"] = rng.choice(VALUES["updates"])
        if values["updates"] == "trained" and key != "matrices":
            values["matrices"] = "fourier"  # the others are slow at this size
        if key in READ_BY and rng.random() < 0.5:
            values[READ_BY[key].key] = rng.choice(VALUES[READ_BY[key].key])
        if key == "matrices":
            values["updates"] = "gaussian"
        pair = rng.sample(VALUES[key], 2)
        try:
            return values, pair, loaded(values, **{key: pair})
        except InputError:
            continue


@pytest.mark.parametrize("base", [{"updates": "gaussian"}, {"local_epochs": 1}])
def test_a_parameter_with_two_conditions_is_idle_under_either(base):
    assert len(load_sweep({"base": base, "grid": {"local_steps": [1, 2]}}).runs) == 1


def test_the_property_covers_every_parameter():
    assert VALUES.keys() == DEFAULTS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("key", CHANGED)
def test_equal_ids_give_equal_results_and_a_value_that_reaches_no_part_has_a_note(key, study):
    rng = random.Random(key)
    for _ in range(6):
        values, pair, sweep = a_change_of(key, rng)
        noted = any(key in note for note in sweep.notes)
        if len(sweep.runs) == 2:
            first, second = (outcome(run, study) for run in sweep.runs)
            assert first != second or noted or key in reached_by(sweep.runs[0], study), pair
            continue
        assert noted, (values, pair)
        # blue-adaptive is built on one combiner, and `uses` holds it to that.
        if key != "rounds" and (key, values["scheme"]) != ("combiner", "blue-adaptive"):
            (run,) = sweep.runs
            plain = {outcome(forced(run, key, value), study) for value in pair}
            assert plain == {outcome(run, study)}, (values, pair)


def usual(**changes):
    return {key: values[0] for key, values in VALUES.items()} | {"updates": "trained"} | changes


@pytest.mark.parametrize("key", READ_BY)
def test_a_part_of_the_users_gets_each_parameter_that_its_code_names(key, study):
    kind = READ_BY[key].key
    sweep = loaded(usual(**{kind: f"mine.py:{kind}"}), **{key: VALUES[key]})
    assert len({outcome(run, study) for run in sweep.runs}) == 2
    assert not [note for note in sweep.notes if key in note]


def test_another_part_of_the_same_file_keeps_its_id(study):
    sweep = loaded(usual(combiner="mine.py:combiner"), dirichlet_alpha=[0.5, 100])
    assert len(sweep.runs) == 1
    assert "dirichlet_alpha has no effect: no run of this sweep uses it" in sweep.notes


def test_a_value_that_only_one_case_sets_in_vain_has_a_note():
    cases = [{"scheme": "genie", "snr_db": 5}, {"scheme": "blue", "snr_db": 10}]
    assert load_sweep({"base": {"updates": "gaussian"}, "cases": cases}).notes == [
        "snr_db = 5 has no effect: the runs that are given it do not use it"
    ]


def test_sparsity_has_an_effect_through_the_symbols_that_follow_from_it():
    base = {"scheme": "digital", "updates": "gaussian", "rounds": 1}
    sweep = load_sweep({"base": base, "grid": {"sparsity": [8, 64]}})
    assert sweep.notes == []
    uses = [list(simulate(run.config))[-1].channel_uses for run in sweep.runs]
    assert uses == [20 + 80, 20 + 640]
    fixed = load_sweep({"base": base | {"measurements": 99}, "grid": {"sparsity": [8, 64]}})
    assert fixed.notes == ["sparsity has no effect: no run of this sweep uses it"]


@pytest.mark.parametrize(
    ("idle", "working", "words"),
    [
        (
            {"trim_fraction": 0.2},
            {"trim_fraction": 0.25},
            "of the 4 clients in a round trims nobody",
        ),
        ({"local_steps": 1}, {"local_steps": 2}, "local_momentum has no effect on a single"),
        ({"local_steps": 1}, {"local_steps": 2}, "proximal_mu has no effect on a single"),
        ({"local_epochs": 1, "batch_size": 60}, {"local_epochs": 1, "batch_size": 59}, "a single"),
        ({"participation": 0.9}, {"participation": 0.8}, "it rounds to all of them"),
    ],
)
def test_a_value_that_is_in_the_id_and_does_nothing_has_a_note(idle, working, words, study):
    values = usual(aggregation="trimmed-mean", trim_fraction=0.4, local_momentum=0.5, proximal_mu=1)
    found = [any(words in x for x in loaded(values | each).notes) for each in (idle, working)]
    assert found == [True, False]


def test_a_part_that_asks_for_the_horizon_has_a_run_for_each(study):
    sweep = loaded(usual(), server_optimiser=["sgd", "mine.py:server_optimiser"], rounds=[2, 3])
    rows = [run.parameters() for run in sweep.runs]
    assert [(row["rounds"], row.get("horizon")) for row in rows] == [(3, None), (2, 2), (3, 3)]


def test_plan_tells_of_a_default_that_the_users_code_would_get(own_folder):
    code = "def place(clients, rng, config):\n    return [-config.power_cap_db] * clients\n"
    write_files(".", {"cap.py": code})
    base = {"updates": "gaussian", "placement": "cap.py:place", "power_cap_db": 5}
    sweep = load_sweep({"base": base, "grid": {"power_control": ["full", "capped"]}})
    assert [note[:41] for note in sweep.notes] == ["cap.py:place has power_cap_db in its code"]


def test_notes_take_the_users_code_into_account(study):
    code = "def step(update, config, horizon=9):\n    return update * config.proximal_mu\n"
    write_files(".", {"mu.py": code})
    notes = loaded(usual(server_optimiser="mu.py:step", proximal_mu=1, local_steps=1)).notes
    assert [note for note in notes if "mu" in note] == [
        "mu.py:step is not given the run's horizon: for that, remove its default"
    ]
