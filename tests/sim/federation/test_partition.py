import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from sim import Config, InputError
from sim.data import describe
from sim.streams import stream
from tests.sim.building import federation_of, part_of

COUNTS = (300, 250, 410, 333, 280, 260, 305, 299, 351, 270)
LABELS = np.random.default_rng(0).permutation(np.repeat(np.arange(10), COUNTS))


def partition(config, labels, client_ids=None):
    return federation_of(config, labels, client_ids).examples


def shares(config, counts):
    labels = np.repeat(np.arange(len(counts)), counts)
    return np.array(
        [np.bincount(labels[x], minlength=len(counts)) for x in partition(config, labels)]
    )


def test_the_papers_clients_hold_2710_images_of_one_digit():
    table = shares(Config(), describe("mnist").class_counts)
    assert np.array_equal(table, 2710 * np.eye(10, dtype=int).repeat(2, axis=0))


@pytest.mark.parametrize("clients", [1, 3, 10, 25])
@pytest.mark.parametrize("name", ["by-class", "iid", "dirichlet", "dirichlet-balanced", "shards"])
def test_clients_share_no_example_and_every_class_is_dealt(name, clients):
    config = Config(partition=name, clients=clients)
    parts = partition(config, LABELS)
    dealt = np.concatenate(parts)
    assert len(parts) == clients
    assert len(set(dealt)) == len(dealt)
    assert set(LABELS[dealt]) == set(range(10))


@pytest.mark.parametrize(("name", "most"), [("by-class", 6), ("iid", 8), ("shards", 4)])
def test_the_check_knows_when_equal_shares_are_empty(name, most):
    fine, over = (Config(partition=name, clients=count) for count in (most, most + 1))
    assert shares(fine, (3, 5)).sum(axis=1).all()
    conflicts = part_of(fine, "partition").traits.conflicts
    found = [conflicts(SimpleNamespace(config=each, kept_counts=(3, 5))) for each in (fine, over)]
    assert list(map(len, found)) == [0, 1]
    with pytest.raises(ValueError, match="gives no client an example"):
        shares(over, (3, 5))


def test_the_natural_partition_follows_the_ids_past_what_is_held_out():
    ids = np.random.default_rng(1).choice([0, 1, 3], len(LABELS))
    config = Config(partition="natural", clients=4, validation_fraction=0.2)
    federation = federation_of(config, LABELS, ids)
    for client, examples in enumerate(federation.examples):
        assert set(examples) == set(np.flatnonzero(ids == client)) - set(federation.held_out)
    other = federation_of(config.replace(seed=1), LABELS, ids)
    assert list(other.held_out) == list(federation.held_out) != []


def test_iid_mixes_the_classes_and_shards_do_not():
    assert (shares(Config(partition="iid", clients=5), COUNTS) > 25).all()
    table = shares(Config(partition="shards", clients=10), (200,) * 10)
    assert set(table.ravel()) <= {0, 100, 200}
    assert (table.sum(axis=1) == 200).all()


@pytest.mark.parametrize("alpha", [0.2, 5.0])
def test_dirichlet_shares_have_the_dirichlet_variance(alpha):
    table = shares(Config(partition="dirichlet", dirichlet_alpha=alpha), (400,) * 500)
    assert (table.sum(axis=0) == 400).all()
    assert (table / 400).var() == pytest.approx(
        19 / 400 / (20 * alpha + 1) * (1 + 20 * alpha / 400), rel=0.08
    )


@pytest.mark.parametrize("name", ["iid", "dirichlet", "dirichlet-balanced", "shards"])
def test_a_random_partition_follows_the_seed_alone(name):
    first, again, other = (shares(Config(partition=name, seed=seed), COUNTS) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def by_niid_benchs_rule(counts, clients, alpha, least, rng):
    """Each client's count of each class, and the number of splits that were drawn."""
    for attempt in itertools.count(1):
        held = [[] for _ in range(clients)]
        for count in counts:
            weights = rng.dirichlet([alpha] * clients)
            for client in range(clients):
                if sum(held[client]) * clients >= sum(counts):
                    weights[client] = 0
            reached, given = 0.0, 0
            for client in range(clients):
                reached += weights[client] / weights.sum()
                end = count if client == clients - 1 else int(reached * count)
                held[client].append(end - given)
                given = end
        if min(map(sum, held)) >= least:
            return held, attempt


@pytest.mark.parametrize(("clients", "alpha", "least"), [(30, 0.15, 10), (10, 0.5, 170)])
def test_the_balanced_split_follows_niid_benchs_rule(clients, alpha, least):
    config = Config(partition="dirichlet-balanced", clients=clients, dirichlet_alpha=alpha)
    options, attempts = {"min_examples": least} if least != 10 else {}, []
    for seed in range(8):
        wanted, drawn = by_niid_benchs_rule(COUNTS, clients, alpha, least, stream(seed, "shares"))
        attempts.append(drawn)
        found = shares(config.replace(seed=seed, partition_options=options), COUNTS)
        assert found.tolist() == wanted
    assert max(attempts) > 1


def test_the_balanced_split_deals_everything_if_each_class_goes_to_one_client():
    config = Config(partition="dirichlet-balanced", clients=5, dirichlet_alpha=0.001)
    for seed in range(5):
        table = shares(config.replace(seed=seed), (100,) * 10)
        assert (table.sum(axis=0) == 100).all() and table.sum(axis=1).min() >= 10
        assert table.sum(axis=1).max() < 200 + 100  # the mean size, and one more class


@pytest.mark.parametrize("clients", [20, 61])
def test_a_balanced_split_that_is_unlikely_or_impossible_is_refused(clients):
    config = Config(partition="dirichlet-balanced", clients=clients, dirichlet_alpha=0.001)
    with pytest.raises(InputError, match=f"600 examples that gives 10 to each of {clients} clie"):
        shares(config, (300, 300))
