"""Whole rounds of every scheme against the reference, where no two clients are alike.

Six clients hold unequal shares and have unequal fading, and only some take part in a round. The
link is clean, so what arrives is what was sent; `radio/test_participants.py` adds the noise.
"""

import numpy as np
import pytest

from sim import Config, simulate
from sim.data import load_dataset
from sim.parts.registry import SCHEMES
from sim.planning.prepare import prepare
from sim.simulation import Simulation
from tests.sim import reference
from tests.sim.building import model_of

HOLDINGS = [(0, 1), (2, 3), (4,), (5, 6), (7, 8), (9,)]
FADING_DB = np.array([-3, -20, 0, -12, -7, -16])
SEED, ROUNDS = 3, 6
VALUES = {
    "model": f"{reference.__file__}:linear",  # 90 weights
    "seed": SEED,
    "rounds": ROUNDS,
    "clients": 6,
    "participation": 0.5,
    "fading_db": FADING_DB,
    "snr_db": 140,
    "antennas": 8,
    "pilot_length": 6,
    "coherence_length": 36,
    "sparsity": 4,
    "measurements": 45,
    "matrices": "fourier",
    "local_steps": 2,
    "batch_size": 5,
    "local_lr": 0.1,
    "global_lr": 0.7,
    "global_lr_decay": 0.5,
}
# The entries that each client sends. On a clean link, blue-adaptive's are T / 4.
ENTRIES = {"sparse-genie": 4, "blue": 4, "sum-same": 4, "sum-diff": 4, "blue-adaptive": 11}
ENTRIES["blue-weighted"] = 4
# digital has room for all 45 entries there, and rounds them finely.
# A sum is only as good as the channel is hard: its relative error is about √(K/M) = 0.017.
HARDENED = {"antennas": 10_000}
OWN_VALUES = {
    "sum-same": HARDENED,
    "sum-diff": HARDENED,
    "sum-dense": HARDENED,
    "fsk-mv": {"antennas": 500, "scheme_options": {"vote_step": 0.02}},
    "channel-inversion": {"scheme_options": {"cutoff": 0}},
    "digital": {"scheme_options": {"bits": 16}},
}
DEFENCES = ["clip", "trimmed-mean", "geometric-median"]


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    """A file of ten classes, each a cloud of 20 points in eight dimensions."""
    rng, labels = np.random.default_rng(0), np.arange(200) % 10
    inputs = (rng.normal(size=(10, 8))[labels] + 0.5 * rng.normal(size=(200, 8))).astype("f")
    file = tmp_path_factory.mktemp("data") / "blobs.npz"
    np.savez(file, x_train=inputs, y_train=labels, x_test=inputs, y_test=labels)
    return file


def start(blobs, **values):
    config = Config(**VALUES | values, dataset=blobs)
    with np.load(blobs) as data:
        clients = reference.Clients(SEED, data["x_train"], data["y_train"], HOLDINGS)
    run = Simulation(prepare(config), load_dataset(config.dataset))
    run.step()
    return run, clients


def errors(blobs, scheme, count=3, factor=1, rule="mean", **values):
    """The relative error of each round's step, with two clients' updates times `factor`."""
    values |= {"scheme": scheme, "participation": count / 6, "aggregation": rule}
    run, clients = start(blobs, **OWN_VALUES.get(scheme, {}), **values)
    module, residuals, found = reference.linear((8,), 10), np.zeros((6, 90)), []
    for t in range(1, ROUNDS + 1):
        before, chosen = run.source.weights.copy(), clients.participants(t, count)
        updates = np.array(
            [clients.update(module, before, k, t, steps=2, batch_size=5, rate=0.1) for k in chosen]
        )
        updates[np.isin(chosen, clients.attackers(2))] *= factor
        if scheme in ENTRIES:
            leader = reference.generator(SEED, "scheme pattern", t).integers(count)
            full = updates + residuals[chosen]
            updates = reference.keep_largest(
                full, ENTRIES[scheme], leader if scheme == "sum-same" else None
            )
            residuals[chosen] = full - updates
        step = reference.merged(
            rule, updates, clients.weights(chosen), clip_factor=0.8, trim_fraction=0.2
        )
        if scheme == "fsk-mv":
            step = 0.02 * np.sign(np.sign(updates).sum(axis=0))
        step *= 0.7 / (1 + 0.5 * t)
        run.step()
        found.append(
            np.linalg.norm(run.source.weights - before - step) / (np.linalg.norm(step) or 1)
        )
    return np.array(found)


def tolerance(scheme):
    return 0.06 if scheme.startswith("sum") else 1e-3


def test_the_rounds_here_have_changing_clients_unequal_weights_and_liars(blobs):
    _, clients = start(blobs)
    rounds = [clients.participants(t, 3) for t in range(1, ROUNDS + 1)]
    assert len(set(map(tuple, rounds))) >= 4 and set().union(*rounds) == set(range(6))
    assert sum(np.ptp(clients.weights(chosen)) > 0.1 for chosen in rounds) >= 3
    assert sum(np.isin(chosen, clients.attackers(2)).any() for chosen in rounds) >= 3


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_delivers_the_participants_updates(blobs, scheme, count):
    assert errors(blobs, scheme, count).max() < tolerance(scheme)


@pytest.mark.parametrize(
    "values",
    [
        {"combiner": "lmmse"},
        {"channel_knowledge": "perfect"},
        {"power_control": "capped", "power_cap_db": 3},
        {"recovery": "omp"},
        {"iht_iterations": 0},
    ],
    ids=str,
)
def test_so_does_blue_with_each_option(blobs, values):
    assert errors(blobs, "blue", **values).max() < 1e-3


@pytest.mark.parametrize(("attack", "factor"), [("flip", -4), ("inflate", 4)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_attack_goes_through_every_scheme(blobs, scheme, attack, factor):
    found = errors(blobs, scheme, factor=factor, attack=attack, attack_scale=4)
    assert found.max() < tolerance(scheme)


@pytest.mark.parametrize("rule", DEFENCES)
@pytest.mark.parametrize("scheme", ["genie", "sparse-genie", "blue", "blue-adaptive"])
def test_every_scheme_that_tells_clients_apart_applies_the_defence(blobs, scheme, rule):
    values = {"attack": "flip", "attack_scale": 4, "clip_factor": 0.8, "trim_fraction": 0.2}
    assert errors(blobs, scheme, 5, -4, rule, **values).max() < 1e-3


@pytest.mark.parametrize("rule", ["mean", *DEFENCES])
def test_blue_learns_despite_a_liar_only_with_a_defence(blobs, rule):
    values = {"partition": "iid", "participation": 5 / 6, "rounds": 15, "global_lr_decay": 0}
    values |= {"attack": "flip", "attackers": 1, "trim_fraction": 0.2, "sparsity": 30}
    first, *_, last = simulate(Config(**VALUES | values, dataset=blobs, aggregation=rule))
    assert last.loss > first.loss if rule == "mean" else last.loss < 0.8 * first.loss


def test_each_participant_is_measured_under_its_own_name_and_fading(blobs):
    """With known channels, BLUE's error is 1 / (ρ·β_k·(M − K))."""
    values = {"snr_db": 10, "antennas": 103, "channel_knowledge": "perfect", "rounds": 30}
    run, clients = start(blobs, **values)
    measured = np.array([record.symbol_nmse for record in run.records()], float)
    for t, row in enumerate(measured, 1):
        assert np.flatnonzero(~np.isnan(row)).tolist() == clients.participants(t, 3)
    expected = 1 / (10 * 10 ** (FADING_DB / 10) * 100)
    np.testing.assert_allclose(np.nanmean(measured, axis=0), expected, rtol=0.15)


@pytest.mark.parametrize("scheme", ["blue", "blue-adaptive", "sum-same", "channel-inversion"])
def test_the_aggregation_error_is_against_the_weighted_sum(blobs, scheme):
    run, _ = start(blobs, scheme=scheme, **OWN_VALUES.get(scheme, {}))
    assert max(record.aggregation_nmse for record in run.records()) < tolerance(scheme) ** 2


def test_the_genie_on_the_papers_network_is_fedavg():
    digits = load_dataset("mnist-mini")
    holdings = [(0, 1, 2), (3, 4), (5, 6, 7), (8, 9)]
    clients = reference.Clients(
        0, digits.train_inputs / np.float32(255), digits.train_labels, holdings
    )
    values = {"dataset": "mnist-mini", "clients": 4, "participation": 0.75, "batch_size": 4}
    config = Config(**values, scheme="genie", local_lr=0.1, rounds=3)
    run, module = Simulation(prepare(config), digits), model_of(config).module()
    weights = first = run.source.weights.copy()
    for t in (1, 2, 3):
        chosen = clients.participants(t, 3)
        updates = [
            clients.update(module, weights, k, t, steps=3, batch_size=4, rate=0.1) for k in chosen
        ]
        weights = (weights + clients.weights(chosen) @ updates / (3 + 3e-4 * t)).astype("f")
    list(run.records())
    assert np.linalg.norm(run.source.weights - weights) < 1e-3 * np.linalg.norm(weights - first)
