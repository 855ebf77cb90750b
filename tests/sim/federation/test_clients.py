"""The draws of examples and of dropout, against the laws that they should follow."""

import numpy as np
import pytest
from scipy import stats

from sim import Config
from sim.data import load_dataset
from sim.federation.clients import Federation


@pytest.fixture(scope="module")
def digits():
    return load_dataset("mnist-mini")


def test_a_batch_has_no_repeats_and_is_drawn_anew_for_each_step(digits):
    batches = Federation(Config(batch_size=400), digits).batches(5, 1)
    assert [len(set(batch)) for batch in batches] == [400] * 3
    assert set(batches[0]) != set(batches[1])
    assert set(digits.train_labels[batches].ravel()) == {2}


def test_over_the_rounds_a_client_uses_all_its_examples_alike(digits):
    federation = Federation(Config(batch_size=50), digits)
    drawn = np.concatenate([federation.batches(5, t) for t in range(1, 101)])
    _, counts = np.unique(drawn, return_counts=True)
    assert len(counts) == 500
    assert stats.chisquare(counts).pvalue > 0.001


def test_dropout_differs_by_client_round_and_seed_but_not_by_who_else_takes_part(digits):
    everyone = np.arange(20)
    first, other = (Federation(Config(seed=seed), digits) for seed in (0, 1))
    drawn = [each.dropout_seeds(everyone, t) for each in (first, other) for t in (1, 2)]
    assert len(np.unique(drawn)) == 80
    assert first.dropout_seeds(everyone[5::7], 1) == drawn[0][5::7]
