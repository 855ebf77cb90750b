"""The torch engine's shortcuts must never change what a user's model learns."""

import numpy as np
import pytest
import torch
from torch import nn

from examples.mlp import mlp
from sim.errors import InputError
from sim.learning import torch_engine, torch_tuning
from sim.learning.engine import make_engine
from sim.learning.models import Cnn
from sim.learning.sgd import Sgd
from sim.learning.torch_engine import TorchEngine
from sim.learning.torch_model import TorchModel
from tests.sim.learning.graphs import Apply

SHAPE = (3, 12, 14)


def convolutional(*middle):
    return nn.Sequential(nn.Conv2d(3, 4, 3), *middle, nn.Flatten(), nn.Linear(4 * 5 * 6, 5))


def with_frozen_and_unused_parameters():
    module = convolutional(nn.ReLU(inplace=True), nn.MaxPool2d(2))
    module[0].weight.requires_grad_(False)
    module.unused = nn.Parameter(torch.ones(2))
    return module


def with_a_hook_on_relu():
    module = convolutional(nn.ReLU(), nn.MaxPool2d(2))
    module[1].register_forward_hook(lambda layer, inputs, output: 1 - output)
    return module


def mixing_behind_a_zero_layer():
    module = convolutional(Apply(lambda x: x - x.mean(0).detach()), nn.MaxPool2d(2))
    nn.init.zeros_(module[-1].weight)
    return module


BUILDERS = {
    "example": lambda: mlp(SHAPE, 5, hidden=8),
    "view": lambda: convolutional(nn.ReLU(), nn.MaxPool2d(2), Apply(lambda x: x.view(len(x), -1))),
    "batch norm": lambda: convolutional(
        nn.BatchNorm2d(4, track_running_stats=False), nn.ReLU(), nn.MaxPool2d(2)
    ),
    "group norm": lambda: convolutional(nn.GroupNorm(2, 4), nn.ReLU(), nn.AvgPool2d(2)),
    "batch size": lambda: convolutional(Apply(lambda x: x / len(x)), nn.MaxPool2d(2)),
    "frozen": with_frozen_and_unused_parameters,
    "hook": with_a_hook_on_relu,
    "mixing": mixing_behind_a_zero_layer,
}


@pytest.fixture(autouse=True)
def smallest_micro_batches(monkeypatch):
    monkeypatch.setattr(torch_tuning, "_ACTIVATION_BYTES", 1)


@pytest.mark.parametrize("kind", [*BUILDERS, "cnn"])
def test_any_model_learns_as_in_plain_pytorch(kind, noise, plain, assert_close):
    model = Cnn(SHAPE, 5) if kind == "cnn" else TorchModel(BUILDERS[kind], SHAPE, 5)
    dataset, rng = noise(SHAPE, 5), np.random.default_rng(0)
    weights, batches = model.initial_weights(rng), rng.integers(67, size=(2, 3, 37))
    engine, expected = make_engine("torch", model, dataset, threads=2), plain(model, dataset)
    updates = engine.train(weights, batches, 0.1, [0, 1])
    assert_close(updates, expected.train(weights, batches, 0.1), 1e-4)
    assert_close(engine.logits(weights + updates[0]), expected.logits(weights + updates[0]))


def test_a_plain_cnn_gets_every_shortcut():
    module = Cnn(SHAPE, 5).module()
    assert torch_tuning.find_tuning(module, SHAPE) == torch_tuning.TorchShortcuts(True, 16, False)
    torch_tuning.pool_before_relu(module)
    assert [type(layer) for layer in module[:6]] == [nn.Conv2d, nn.MaxPool2d, nn.ReLU] * 2


def test_dropout_follows_only_each_clients_seed(noise):
    model = TorchModel(lambda: convolutional(nn.Dropout(), nn.MaxPool2d(2)), SHAPE, 5)
    weights = model.initial_weights(np.random.default_rng(0))
    batches = np.tile(np.arange(40), (3, 2, 1))
    settings = torch.get_rng_state(), torch.get_num_threads()
    engine = make_engine("torch", model, noise(SHAPE, 5))
    updates, logits = engine.train(weights, batches, 0.1, [4, 5, 4]), engine.logits(weights)
    assert np.array_equal(updates[0], updates[2])
    assert not np.allclose(updates[0], updates[1])
    assert torch.equal(settings[0], torch.get_rng_state())
    assert settings[1] == torch.get_num_threads()

    engine.threads = 3
    assert np.array_equal(engine.train(weights, batches, 0.1, [4, 5, 4]), updates)
    assert np.array_equal(engine.logits(weights), logits)


@pytest.mark.parametrize(("device", "reason"), [("cuda:99", "GPUs here"), ("gpu", "unknown")])
def test_a_missing_device_is_named(device, reason, cnn, digits):
    with pytest.raises(InputError, match=reason):
        make_engine("auto", cnn, digits, device=device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_agrees_with_the_cpu_and_with_itself(cnn, digits, weights, plain, assert_close):
    engine = make_engine("auto", cnn, digits, device="cuda")
    batches = np.arange(200).reshape(2, 2, 50)
    updates = engine.train(weights, batches, 0.05, [0, 1])
    assert_close(updates, plain(cnn, digits).train(weights, batches, 0.05), 1e-4)
    assert np.array_equal(engine.train(weights, batches, 0.05, [0, 1]), updates)


@pytest.mark.parametrize(("channels", "safe"), [(1, False), (2, False), (7, False), (16, True)])
def test_a_narrow_strided_projection_keeps_the_plain_layout(channels, safe):
    layers = nn.Conv2d(SHAPE[0], channels, 3), nn.Conv2d(channels, 4, 1, stride=2)
    assert torch_tuning.find_tuning(nn.Sequential(*layers), SHAPE).channels_last == safe


@pytest.mark.parametrize("sgd", [Sgd(), Sgd(0.9, 0.05, 0.5)], ids=["plain", "every rule"])
@pytest.mark.parametrize("kind", ["example", "view", "group norm", "frozen", "hook"])
def test_clients_learn_together_as_they_do_in_turn(kind, sgd, noise, assert_close, monkeypatch):
    """This is the path of a GPU."""
    model, rng = TorchModel(BUILDERS[kind], SHAPE, 5), np.random.default_rng(0)
    sizes = [[8, 8, 3], [8, 8, 8, 8], [1], [8, 8, 3], [5, 8]]
    batches = [[rng.integers(67, size=size) for size in steps] for steps in sizes]
    arguments = model.initial_weights(rng), batches, 0.1, range(5)
    expected = TorchEngine(model, noise(SHAPE, 5), sgd=sgd).train(*arguments)
    monkeypatch.setattr(torch_engine, "_COHORT_WEIGHTS", 3 * model.size)
    monkeypatch.setattr(TorchEngine, "_descend", None)  # so that nobody can take a turn
    found = TorchEngine(model, noise(SHAPE, 5), sgd=sgd, together=True).train(*arguments)
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 1e-4)


@pytest.mark.parametrize(
    "layer",
    [nn.Dropout, lambda: nn.BatchNorm2d(4), lambda: Apply(lambda x: x if x.sum() < 1e9 else -x)],
    ids=["dropout", "batch norm", "branch"],
)
def test_clients_take_turns_where_they_cannot_train_together(layer, noise):
    model = TorchModel(lambda: convolutional(layer(), nn.MaxPool2d(2)), SHAPE, 5)
    arguments = (
        model.initial_weights(np.random.default_rng(0)),
        np.arange(16).reshape(2, 2, 4),
        0.1,
        [0, 1],
    )
    engines = (TorchEngine(model, noise(SHAPE, 5), together=each) for each in (True, False))
    assert np.array_equal(*(engine.train(*arguments) for engine in engines))
