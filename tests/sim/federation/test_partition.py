from types import SimpleNamespace

import numpy as np
import pytest

from sim import Config
from sim.data import describe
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
@pytest.mark.parametrize("name", ["by-class", "iid", "dirichlet", "shards"])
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


@pytest.mark.parametrize("name", ["iid", "dirichlet", "shards"])
def test_a_random_partition_follows_the_seed_alone(name):
    first, again, other = (shares(Config(partition=name, seed=seed), COUNTS) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
