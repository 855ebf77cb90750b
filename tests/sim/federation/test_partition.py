import numpy as np
import pytest

from sim import Config
from sim.data import describe
from sim.federation.partition import partition, shares, smallest_share

COUNTS = (300, 250, 410, 333, 280, 260, 305, 299, 351, 270)
LABELS = np.random.default_rng(0).permutation(np.repeat(np.arange(10), COUNTS))


def test_the_papers_clients_hold_2710_images_of_one_digit():
    table = shares(Config(), describe("mnist").class_counts)
    assert np.array_equal(table, 2710 * np.eye(10, dtype=int).repeat(2, axis=0))


@pytest.mark.parametrize("clients", [1, 3, 10, 25])
@pytest.mark.parametrize("name", ["by-class", "iid", "dirichlet", "shards"])
def test_clients_share_no_example_and_get_what_the_check_promised(name, clients):
    config = Config(partition=name, clients=clients)
    parts = partition(config, LABELS, 10)
    dealt = np.concatenate(parts)
    assert len(parts) == clients
    assert len(set(dealt)) == len(dealt)
    assert set(LABELS[dealt]) == set(range(10))
    assert min(map(len, parts)) == smallest_share(config, COUNTS)


def test_iid_mixes_the_classes_and_shards_do_not():
    assert (shares(Config(partition="iid", clients=5), COUNTS) > 25).all()
    table = shares(Config(partition="shards", clients=10), (200,) * 10)
    assert set(table.ravel()) <= {0, 100, 200}
    assert (table.sum(axis=1) == 200).all()


@pytest.mark.parametrize("alpha", [0.2, 5.0])
def test_dirichlet_shares_have_the_dirichlet_variance(alpha):
    table = shares(Config(partition="dirichlet", dirichlet_alpha=alpha), (100_000,) * 1000)
    assert (table.sum(axis=0) == 100_000).all()
    assert (table / 100_000).var() == pytest.approx(19 / 400 / (20 * alpha + 1), rel=0.06)


@pytest.mark.parametrize("name", ["iid", "dirichlet", "shards"])
def test_a_random_partition_follows_the_seed_alone(name):
    first, again, other = (shares(Config(partition=name, seed=seed), COUNTS) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
