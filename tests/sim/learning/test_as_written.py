"""A user's model is trained as it was written, and only one that was not has a revision."""

import random

import numpy as np
import pytest
import torch
from torch import nn

from sim import Config, InputError
from sim.global_generators import current_states, same_state
from sim.learning import torch_tuning
from sim.learning.batch_sizes import BatchSizes
from sim.learning.engine import choose_engine, make_engine
from sim.learning.torch_checks import agrees_in_a_cohort, shortcuts_for
from sim.learning.torch_model import TorchModel
from sim.planning.prepare import engine_of, prepare
from sim.planning.revisions import revisions_of
from sim.updates.run_batches import batch_sizes_of
from tests.sim.building import federation_of

SHAPE = (2, 8, 8)
SIZES = BatchSizes((5, 37), (23,))


class Net(nn.Module):
    """`middle` takes the module and the inputs, and gives (batch, 4, 3, 3)."""

    def __init__(self, middle):
        super().__init__()
        self.block = nn.Sequential(nn.Conv2d(2, 4, 3), nn.ReLU(), nn.MaxPool2d(2))
        self.head, self.middle = nn.Linear(36, 5), middle

    def forward(self, x):
        return self.head(self.middle(self, x).flatten(1))


def model_with(middle):
    return TorchModel(lambda: Net(middle), SHAPE, 5)


def sliced(net, x):
    return net.block(x) + net.block[:2](x).mean((2, 3), keepdim=True)


def steeper_in_large_batches(net, x):
    y = net.block(x)
    return y if len(x) < 30 else 2 * y - y.detach()


def minding_the_layout(net, x):
    return net.block(x) * (1 if x.is_contiguous() else 2)


ALTERED = {
    "sliced": sliced,
    "large batches": lambda net, x: net.block(x) * (1 + (len(x) > 30)),
    "gradient alone": steeper_in_large_batches,
    "evaluation alone": lambda net, x: net.block(x) * (1 + (len(x) > 20 and not net.training)),
    "layout": minding_the_layout,
}


@pytest.fixture(autouse=True)
def smallest_micro_batches(monkeypatch):
    monkeypatch.setattr(torch_tuning, "_ACTIVATION_BYTES", 1)


@pytest.mark.parametrize("kind", ALTERED)
def test_a_shortcut_that_alters_a_model_is_not_taken(kind, noise, plain, assert_close):
    model, data, rng = model_with(ALTERED[kind]), noise(SHAPE, 5), np.random.default_rng(0)
    weights, batches = model.initial_weights(rng), rng.integers(67, size=(1, 2, 37))
    engine, expected = make_engine("auto", model, data, sizes=SIZES), plain(model, data)
    assert engine.name == "torch" and shortcuts_for(model, SIZES, True).cut_back
    assert_close(engine.train(weights, batches, 0.1, [0]), expected.train(weights, batches, 0.1))
    assert_close(engine.logits(weights), expected.logits(weights))


@pytest.mark.parametrize(
    ("middle", "cut_back"),
    [
        (lambda net, x: net.block(x), False),
        (lambda net, x: nn.functional.dropout(net.block(x), 0.3, net.training), False),
        (lambda net, x: net.block(x) * torch.rand(len(x), 1, 1, 1), False),
        (lambda net, x: net.block(x) * (1 + (len(x) > 40)), False),  # the run has no such batch
        (lambda net, x: net.block(x) * torch.rand(()), True),  # one draw for the whole batch
        (lambda net, x: sliced(net, x) * torch.rand(len(x), 1, 1, 1), True),
    ],
)
def test_chance_neither_hides_a_fault_nor_passes_for_one(middle, cut_back):
    assert shortcuts_for(model_with(middle), SIZES, True).cut_back == cut_back


def test_clients_train_together_only_if_that_changes_nothing():
    def knows_its_weights(net, x):  # `functional_call` puts plain tensors in their place
        return net.block(x) * (1 + isinstance(net.head.weight, nn.Parameter))

    assert agrees_in_a_cohort(model_with(sliced), SIZES)
    assert not agrees_in_a_cohort(model_with(knows_its_weights), SIZES)


def test_a_batch_that_the_module_itself_cannot_take_is_not_held_against_an_engine():
    def build():
        module = nn.Linear(4, 3)
        module.register_forward_hook(lambda _, __, output: output.squeeze())
        return module

    assert choose_engine("auto", TorchModel(build, (4,), 3), "cpu", BatchSizes((1,))) == "compiled"


class Branching(nn.Module):
    def __init__(self, *, odd_one: int = 32):
        super().__init__()
        self.layer, self.odd_one = nn.Linear(784, 10), odd_one

    def forward(self, x):
        logits = self.layer(x.flatten(1))
        return logits.tanh() if len(x) == self.odd_one else logits


RUN = {"dataset": "mnist-mini", "scheme": "genie", "clients": 4, "partition": "iid"}


@pytest.mark.parametrize(
    ("odd_one", "values", "met"),
    [
        (32, {"batch_size": 32}, True),
        (32, {"batch_size": 33}, False),
        (2500 % 33, {"batch_size": 33, "local_epochs": 1}, True),
        (100, {"batch_size": 128, "clients": 100}, True),
        (500, {"batch_size": 32}, True),  # of the 2,000 test examples
        (200, {"batch_size": 32, "validation_fraction": 0.02}, True),
    ],
)
def test_the_compiled_engine_is_judged_at_the_runs_own_batch_sizes(odd_one, values, met):
    setup = prepare(Config(**RUN | values, model=Branching, model_options={"odd_one": odd_one}))
    assert engine_of(setup, "auto", "cpu") == ("torch" if met else "compiled")
    assert revisions_of(setup, "compiled").get("compiled batches") == (2 if met else None)
    if met:
        with pytest.raises(InputError, match=f"a batch of {odd_one} .*use the engine auto or"):
            engine_of(setup, "compiled", "cpu")


def test_planning_knows_the_batches_that_clients_draw():
    values = {"partition": "dirichlet", "local_epochs": 1, "batch_size": 64, "seed": 3}
    config = Config(**RUN | values, model=Branching)
    labels = np.random.default_rng(0).permutation(np.arange(10_000) % 10)
    federation = federation_of(config, labels, None)
    drawn = {len(batch) for client in range(4) for batch in federation.batches(client, 1)}
    assert batch_sizes_of(prepare(config).parts) == (tuple(sorted(drawn)), (2000,))


def with_numpy_weights(seed=None):
    if seed is not None:
        np.random.seed(seed)  # noqa: NPY002
    module = Net(lambda net, x: net.block(x) * net.gain)
    module.register_buffer("gain", torch.tensor(random.random() if seed is None else 1.0))
    module.head.bias.data = torch.tensor(np.random.randn(5)).float()  # noqa: NPY002
    return module


def test_numpy_and_python_are_seeded_as_a_module_is_made():
    before = current_states()
    model = TorchModel(with_numpy_weights, SHAPE, 5)
    first, again, other = (model.initial_weights(np.random.default_rng(s)) for s in (0, 0, 1))
    assert np.array_equal(first, again) and (first[-5:] != other[-5:]).all()
    assert model.module().gain == model.module().gain
    assert model.follows_numpy_or_python and not model.notes
    assert same_state(before, current_states())


def test_a_model_that_seeds_numpy_itself_keeps_its_numbers():
    model = TorchModel(lambda: with_numpy_weights(7), SHAPE, 5)
    bias = model.initial_weights(np.random.default_rng(0))[-5:]
    assert np.array_equal(bias, np.random.RandomState(7).randn(5).astype(np.float32))
    assert not model.follows_numpy_or_python


DRAWING = {
    "numpy": lambda net, x: net.block(x) * np.random.rand(),  # noqa: NPY002
    "python": lambda net, x: net.block(x) * random.random(),
    "only on real inputs": lambda net, x: net.block(x) * (random.random() if x.min() < 0 else 1),
}


@pytest.mark.parametrize("kind", DRAWING)
def test_draws_in_forward_follow_only_each_clients_seed(kind, noise):
    before, model = current_states(), model_with(DRAWING[kind])
    weights = model.initial_weights(np.random.default_rng(0))
    arguments = weights, np.tile(np.arange(8), (3, 2, 1)), 0.1, [4, 5, 4]
    first, second = (make_engine("auto", model, noise(SHAPE, 5), threads=n) for n in (1, 3))
    updates, logits = first.train(*arguments), second.logits(weights)
    assert np.array_equal(updates[0], updates[2]) and not np.allclose(updates[0], updates[1])
    assert np.array_equal(second.train(*arguments), updates)
    assert np.array_equal(first.logits(weights), logits)
    assert same_state(before, current_states())


@pytest.mark.parametrize("chance", [0, 0.2])
def test_draws_without_effect_need_no_revision(chance):
    model = model_with(lambda net, x: net.block(x) * (random.random() >= chance))
    assert model.follows_numpy_or_python == bool(chance)


def test_a_generator_that_nobody_seeds_gets_a_note():
    def build():
        gain = np.random.default_rng().random(4, np.float32)
        return Net(lambda net, x: net.block(x) * torch.tensor(gain).view(4, 1, 1))

    (note,) = TorchModel(build, SHAPE, 5).notes
    assert "differs between two copies" in note


def test_a_module_that_is_made_outside_the_function_is_copied_and_left_alone(noise):
    mine = Net(sliced)
    start = nn.utils.parameters_to_vector(mine.parameters()).detach().numpy()
    model = TorchModel(lambda: mine, SHAPE, 5)
    make_engine("auto", model, noise(SHAPE, 5)).train(start + 1, np.array([[[0, 1]]]), 0.1, [0])
    assert model.shares_weights and not model.notes
    assert np.array_equal(model.initial_weights(np.random.default_rng(0)), start)
