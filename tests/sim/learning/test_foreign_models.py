"""Models that were written for another library, and the notes on what they return."""

import copy
import types
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from sim import Config, simulate
from sim.errors import InputError, InputWarning
from sim.learning.engine import make_engine
from sim.learning.frozen import frozen_signature, projections_of
from sim.learning.models import same_frozen
from sim.learning.torch_model import TorchModel
from sim.planning.checks import idle_values
from sim.planning.prepare import prepare

RUN = {"dataset": "mnist-mini", "scheme": "genie", "clients": 2, "partition": "iid", "rounds": 1}


class Sized(nn.Sequential):
    def __init__(self, n_in, n_out, hidden: int = 3, dropout=0, act: nn.Module = nn.ReLU):
        layers = nn.Linear(n_in, hidden), act(), nn.Dropout(dropout), nn.Linear(hidden, n_out)
        super().__init__(nn.Flatten(), *layers)


class Scaled(nn.Linear):
    def __init__(self, scale=2.0, width=10):
        super().__init__(784, width)
        self.scale = scale

    def forward(self, x):
        return super().forward(x.flatten(1)) / self.scale


def prepared(model, **options):
    return prepare(Config(**RUN, model=model, model_options=options))


def test_ordinary_arguments_are_options():
    assert prepared(Sized, n_in=784, n_out=10, dropout=0.5).size == 785 * 3 + 4 * 10
    assert prepared(Sized, n_in=784, n_out=10, hidden=2).size == 785 * 2 + 3 * 10
    assert prepared(Scaled).size == 7850  # handed the shape, it would fail only as it runs
    assert prepared(Scaled, width=12).size == 785 * 12


def test_an_ordinary_argument_that_is_not_given_is_neither_stored_nor_in_the_id():
    setup = prepared(Sized, n_in=784, n_out=10)
    expected = {"model_options.n_in", "model_options.n_out"}
    assert {key for key in setup.parameters() if key.startswith("model_options")} == expected
    at_default = prepared(Sized, n_in=784, n_out=10, hidden=3).parts["model"].identity
    assert at_default.keys() == {*expected, "model_code"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, r"set model_options.n_in and model_options.n_out, or wrap it: `def mine\("),
        ({"n_in": 784}, r"set model_options.n_out, or wrap"),
        ({"n_in": 784, "n_out": 9}, r"Give its last layer 10 outputs, or wrap it: `class Mine"),
        ({"n_in": 28, "n_out": 10}, r"fails on a batch.*wrap it: `class Mine"),
        ({"n_in": 784, "n_out": 10, "hidden": 0.5}, "must be a whole number"),
    ],
)
def test_a_refusal_shows_what_to_write(options, words):
    with pytest.raises(InputError, match=words):
        prepared(Sized, **options)


class Heads(nn.Module):
    def __init__(self, pack, width=3):
        super().__init__()
        self.body, self.side = nn.Linear(4, 6), nn.Linear(4, 3)
        self.head, self.pack = nn.Linear(6, width), pack

    def forward(self, x):
        features = self.body(x).tanh()
        return self.pack(self, x, features, self.head(features))


PACKINGS = {
    "features first": (lambda m, x, f, y: (f, y), "[1]"),
    "features last": (lambda m, x, f, y: [y, f], "[0]"),
    "with probabilities": (lambda m, x, f, y: (y, y.softmax(1)), "[0]"),
    "auxiliary head": (lambda m, x, f, y: (y, m.side(x)) if m.training else y, "[0]"),
    "in evaluation alone": (lambda m, x, f, y: y if m.training else (f, y), None),
    "dict": (lambda m, x, f, y: {"out": y, "features": f}, "['out']"),
    "dict with logits": (lambda m, x, f, y: {"logits": y, "aux": m.side(x)}, None),
    "hugging face": (lambda m, x, f, y: types.SimpleNamespace(loss=None, logits=y), None),
}


@pytest.mark.parametrize(("pack", "named"), PACKINGS.values(), ids=PACKINGS)
def test_the_logits_are_found_among_several_outputs(pack, named, noise, plain, assert_close):
    model, data = TorchModel(lambda: Heads(pack), (4,), 3), noise((4,), 3)
    expected = plain(TorchModel(lambda: Heads(lambda m, x, f, y: y), (4,), 3), data)
    weights, batches = model.initial_weights(np.random.default_rng(0)), np.array([[range(9)]])
    engine = make_engine("torch", model, data)
    assert_close(engine.train(weights, batches, 0.5, [0]), expected.train(weights, batches, 0.5))
    assert_close(engine.logits(weights), expected.logits(weights))
    assert [f"and {named} is taken" in note for note in model.notes] == [True] * bool(named)


@pytest.mark.parametrize("name", ["torch", pytest.param("compiled", marks=pytest.mark.slow)])
def test_spare_logits_count_as_in_plain_pytorch(name, noise, plain, assert_close):
    model = TorchModel(lambda: Heads(lambda m, x, f, y: {"logits": y}, 7), (4,), 3)
    weights, batches = model.initial_weights(np.random.default_rng(0)), np.array([[range(9)]])
    engine, expected = make_engine(name, model, noise((4,), 3)), plain(model, noise((4,), 3))
    assert_close(engine.train(weights, batches, 0.5, [0]), expected.train(weights, batches, 0.5))
    assert_close(engine.logits(weights), expected.logits(weights))
    assert "7 logits for 3 classes" in model.notes[0]


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        (lambda m, y: y.softmax(1), "after a softmax.*more slowly: remove the last nn.Softmax"),
        (lambda m, y: y.exp() / y.exp().sum(1, keepdim=True), "after a softmax"),
        (lambda m, y: y.sigmoid(), "after a sigmoid.*remove the last nn.Sigmoid"),
        (lambda m, y: y if m.training else y.softmax(1), "a wrong test loss"),
        (lambda m, y: y.log_softmax(1), None),
        (lambda m, y: y.relu(), None),
        (lambda m, y: y / 4 + 0.5, None),  # from 0 to 1 at first
    ],
)
def test_probabilities_get_a_note_and_a_warning(ending, words):
    class Net(Scaled):
        def forward(self, x):
            return ending(self, super().forward(x))

    config = Config(**RUN, model=Net)
    assert len(list(idle_values(prepare(config)))) == bool(words)
    with (
        pytest.warns(InputWarning, match=words)
        if words
        else warnings.catch_warnings(action="error")
    ):
        simulate(config, engine="torch")


def backbone():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        layers = nn.Linear(300, 400), nn.BatchNorm1d(400), nn.Linear(400, 5)
    module = nn.Sequential(*layers).requires_grad_(False)
    module.register_buffer("mask", torch.full((4, 4), -torch.inf).triu(1))
    module.register_buffer("graph", torch.eye(3).to_sparse())
    return module


def signature(module):
    return frozen_signature(projections_of(module), ())


def test_the_frozen_signature_overlooks_the_last_bit():
    module, rng = backbone(), np.random.default_rng(0)
    for each in module.parameters():
        towards = rng.choice(np.array([-9, 9], np.float32), each.shape)
        each.copy_(each.nextafter(torch.from_numpy(towards)))
    assert same_frozen(signature(backbone()), signature(module))


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m[2].weight.add_(torch.ones(5, 400).tril(200) * 1e-5),  # one step of Adam
        lambda m: m[0].weight.mul_(1.001),
        lambda m: m[0].weight.copy_(m[0].weight.roll(1, 0)),
        lambda m: m[0].weight[7, 7].add_(0.01),
        lambda m: m[1].running_var[:50].mul_(1.1),
        lambda m: m.mask.copy_(m.mask.T.clone()),
    ],
)
def test_the_frozen_signature_notices_a_small_change(change):
    change(module := copy.deepcopy(original := backbone()))
    assert not same_frozen(signature(original), signature(module))


def test_weights_and_running_statistics_are_not_frozen():
    def build():
        return nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3))

    assert TorchModel(build, (4,), 3).traits.frozen is None
    partly = TorchModel(lambda: build().append(nn.Linear(3, 3).requires_grad_(False)), (4,), 3)
    assert len(partly.traits.frozen) < 80
