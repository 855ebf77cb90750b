"""The draws of examples and of dropout, against the laws that they should follow."""

import numpy as np
import pytest
from scipy import stats

from sim import Config
from sim.data import load_dataset
from tests.sim.building import federation_of


@pytest.fixture(scope="module")
def digits():
    return load_dataset("mnist-mini")


def test_a_batch_has_no_repeats_and_is_drawn_anew_for_each_step(digits):
    batches = federation_of(Config(batch_size=400), digits.train_labels, None).batches(5, 1)
    assert [len(set(batch)) for batch in batches] == [400] * 3
    assert set(batches[0]) != set(batches[1])
    assert set(digits.train_labels[np.array(batches)].ravel()) == {2}


def test_over_the_rounds_a_client_uses_all_its_examples_alike(digits):
    federation = federation_of(Config(batch_size=50), digits.train_labels, None)
    drawn = np.concatenate([federation.batches(5, t) for t in range(1, 101)])
    _, counts = np.unique(drawn, return_counts=True)
    assert len(counts) == 500
    assert stats.chisquare(counts).pvalue > 0.001


def test_dropout_differs_by_client_round_and_seed_but_not_by_who_else_takes_part(digits):
    everyone = np.arange(20)
    first, other = (federation_of(Config(seed=seed), digits.train_labels, None) for seed in (0, 1))
    drawn = [each.dropout_seeds(everyone, t) for each in (first, other) for t in (1, 2)]
    assert len(np.unique(drawn)) == 80
    assert first.dropout_seeds(everyone[5::7], 1) == drawn[0][5::7]


def test_an_epoch_visits_each_example_once_and_ends_with_what_is_left(digits):
    federation = federation_of(Config(local_epochs=2, batch_size=200), digits.train_labels, None)
    batches = federation.batches(5, 1)
    assert [len(batch) for batch in batches] == [200, 200, 100] * 2
    first, second = np.concatenate(batches).reshape(2, -1).tolist()
    assert first != second and sorted(first) == sorted(second) == sorted(federation.examples[5])


def test_a_client_with_less_than_a_batch_uses_all_it_has(digits):
    federation = federation_of(Config(batch_size=501), digits.train_labels, None)
    assert [set(batch) for batch in federation.batches(5, 1)] == [set(federation.examples[5])] * 3
