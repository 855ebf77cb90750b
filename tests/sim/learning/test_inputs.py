"""What a model is handed: tokens, standardised numbers, and a test set in any order."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import nn

from sim import Config, InputError, simulate
from sim.data import load_dataset
from sim.learning.inputs import Standardise
from sim.learning.torch_model import TorchModel
from sim.planning.prepare import prepare
from sim.planning.revisions import revisions_of
from sim.simulation import Simulation

TOKENS = np.random.default_rng(0).integers(0, 5, (300, 3))
RUN = {"scheme": "genie", "clients": 2, "partition": "iid", "rounds": 12, "batch_size": 20}
RUN |= {"local_lr": 0.5, "global_lr": 1}


class Lookup(nn.Module):
    def __init__(self, index, rows=5, **options):
        super().__init__()
        self.index = index
        self.rest = nn.Sequential(nn.Embedding(rows, 4, **options), nn.Flatten(), nn.Linear(12, 5))

    def forward(self, inputs):
        return self.rest(self.index(inputs))


def plain():
    return Lookup(lambda x: x)


def cast():
    return Lookup(torch.Tensor.long)


@pytest.fixture
def tokens(tmp_path):
    def save(inputs):
        np.savez(tmp_path / "tokens.npz", x=inputs, y=TOKENS[:, -1])
        return Config(dataset=tmp_path / "tokens.npz", **RUN)

    return save


@pytest.mark.parametrize("kind", ["int64", "uint8", "float64"])
@pytest.mark.parametrize("model", [plain, cast])
def test_tokens_reach_an_embedding_whole(tokens, model, kind):
    config = tokens(TOKENS.astype(kind)).replace(model=model)
    *_, last = simulate(config)
    assert last.accuracy == 1  # the label is the last token
    assert ("token inputs" in revisions_of(prepare(config))) == (kind == "uint8")


def test_a_sparse_embedding_trains_as_a_dense_one(tokens):
    config = tokens(TOKENS).replace(local_momentum=0.5, weight_decay=0.01, rounds=2)
    models = plain, lambda: Lookup(lambda x: x, sparse=True)
    (*_, dense), (*_, sparse) = (simulate(config.replace(model=each)) for each in models)
    assert sparse.loss == pytest.approx(dense.loss, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "taken"),
    [
        (plain, "int64"),
        (cast, "float32"),
        (lambda: Lookup(lambda x: x.long() + 1, rows=3), "float32"),
        (lambda: Lookup(lambda x: (255 * x).round().long(), rows=256), None),
        (lambda: Lookup(lambda x: (x > 0.5).long()), None),
        (lambda: Lookup(lambda x: torch.arange(3).expand(len(x), 3)), None),
    ],
    ids=["plain", "cast", "shifted", "undoes the scaling", "binarised", "positions"],
)
def test_only_a_model_that_looks_up_its_inputs_takes_tokens(build, taken):
    assert TorchModel(build, (3,), 5).traits.tokens == taken


@pytest.mark.parametrize(
    ("inputs", "values", "words"),
    [
        (TOKENS + 1, {}, "run from 1 to 5, and the model cannot look those up"),
        (TOKENS / 2, {}, "not all whole numbers"),
        (TOKENS, {"normalise": "standard"}, "looks its inputs up as tokens"),
    ],
)
def test_what_cannot_be_tokens_is_refused_before_the_run(tokens, inputs, values, words):
    with pytest.raises(InputError, match=words):
        prepare(tokens(inputs).replace(model=plain, **values))


@pytest.mark.parametrize("shape", [(3,), (3, 4, 5)])
@pytest.mark.parametrize("kind", [np.uint8, np.float32])
def test_each_channel_is_standardised_by_the_examples_given(noise, shape, kind):
    inputs = noise(shape, dtype=kind).train_inputs.copy()
    inputs[:, 0] //= 2
    inputs[:, 2] = 7
    found = Standardise.fit(inputs, np.arange(40))(inputs[:40])
    channels = np.moveaxis(found, 1, 0).reshape(3, -1)
    assert found.dtype == np.float32
    assert channels.mean(axis=1) == pytest.approx([0, 0, 0], abs=1e-6)
    assert channels.std(axis=1) == pytest.approx([1, 1, 0], abs=1e-6)


class AlwaysDrops(nn.Module):
    def forward(self, inputs):
        return nn.functional.dropout(inputs)


MIDDLES = {
    "running statistics": (lambda: nn.BatchNorm1d(16), False),
    "batch statistics": (lambda: nn.BatchNorm1d(16, track_running_stats=False), True),
    "chance": (AlwaysDrops, True),
    "dropout": (nn.Dropout, False),
}


@pytest.mark.parametrize(("middle", "corrected"), MIDDLES.values(), ids=MIDDLES)
def test_accuracy_does_not_depend_on_the_order_of_the_test_set(middle, corrected):
    def model():
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 16), middle(), nn.Linear(16, 10))

    setup = prepare(Config(**RUN | {"local_lr": 0.1}, dataset="mnist-mini", model=model))
    mixed = load_dataset("mnist-mini")
    order = np.argsort(mixed.test_labels)
    by_class = dataclasses.replace(
        mixed, test_inputs=mixed.test_inputs[order], test_labels=mixed.test_labels[order]
    )
    (*_, first), (*_, second) = (Simulation(setup, data).records() for data in (mixed, by_class))
    assert first.class_accuracy == second.class_accuracy
    assert first.accuracy > 0.55
    assert revisions_of(setup).get("evaluation in batches") == (2 if corrected else None)
