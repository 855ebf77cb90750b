from types import SimpleNamespace

import numpy as np
import pytest
import torch

from sim import Config, Estimate
from sim.measures import measured
from sim.observations import Exchange, nmse
from sim.updates.source import Evaluation, Predictions


@pytest.mark.parametrize("scale", [1, 30, 1e4])
def test_learning_metrics_against_pytorch(scale):
    logits = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32) * scale
    labels = np.arange(50) % 3
    found = measured(Evaluation(Predictions(logits, labels)), "classification", evaluated=True)
    loss = torch.nn.functional.cross_entropy(torch.tensor(logits), torch.tensor(labels))
    assert found["loss"] == pytest.approx(loss.item())
    assert found["class_accuracy"][1] == np.mean(logits[labels == 1].argmax(axis=1) == 1)
    assert found["class_accuracy"][3] is None


def test_an_error_is_relative_to_the_truth_and_none_where_that_gives_no_number():
    assert nmse(np.array([3, 1j]), np.array([2, 0])) == 0.5
    assert nmse(np.ones(2), np.zeros(2)) is nmse(np.full(2, np.inf), np.ones(2)) is None


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"sent": [[8, 0], [0, 0]]}, {"aggregation_nmse": 0.5}),
        ({"symbols": [2, 0], "combined": [3, 0]}, {"symbol_nmse": [0.25]}),
        ({"symbols": [[2], [1]], "combined": [[3], [3]]}, {"symbol_nmse": [None, 0.25, None, 4]}),
        ({"symbols": [2, 0]}, {}),
    ],
)
def test_the_link_is_measured_as_far_as_a_scheme_tells_of_it(fields, expected):
    estimate = Estimate(np.ones(2), **{name: np.array(value) for name, value in fields.items()})
    air = SimpleNamespace(clients=np.array([1, 3]), config=Config(clients=4), uses=0, energy=0)
    air.weights = np.array([0.25, 0.75])
    found = measured(Exchange(estimate, air, None), "classification", evaluated=False)
    assert {name: value for name, value in found.items() if value} == expected
