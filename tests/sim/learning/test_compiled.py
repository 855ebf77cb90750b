"""Compiled networks against textbook PyTorch in float64."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from sim.errors import InputError, InputWarning
from sim.learning.compiled import elementwise, runner
from sim.learning.compiled.engine import CompiledEngine
from sim.learning.compiled.tracing import trace
from sim.learning.engine import make_engine
from sim.learning.sgd import Sgd
from sim.learning.torch_model import TorchModel

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def random_network(rng):
    """An input shape, a number of classes, and a function that builds the module."""

    def among(*choices):
        return choices[rng.integers(len(choices))]

    axes = among(0, 1, 2, 2, 2)
    shape = (int(rng.integers(1, 5 if axes else 90)), *rng.integers(4, 15, axes).tolist())
    makers, seen = [], torch.zeros(1, *shape)

    def sizes(low, high):
        return tuple(rng.integers(low, np.add(high, 1), axes).tolist())

    def add(kind, *arguments, **named):
        nonlocal seen
        makers.append(lambda: getattr(nn, kind)(*arguments, **named))
        seen = makers[-1]()(seen)

    def activate():
        for kind in among([], ["ReLU"], ["ReLU"], ["Tanh"], ["Tanh", "ReLU"]):
            add(kind)

    for _ in range(rng.integers(1, 4) if axes else 0):
        padding, stride = sizes(0, among(0, 2)), sizes(1, among(1, 3))
        kernel = sizes(1, np.minimum(5, np.add(seen.shape[2:], padding)))
        if max(stride) == 1:
            padding = among(padding, "same")
        filters = among(1, 3, 6, 8, 17, 35, 70)
        add(f"Conv{axes}d", seen.shape[1], filters, kernel, stride, padding, bias=among(1, 1, 0))
        activate()
        if kind := among("Max", "Max", "Avg", ""):
            kernel = sizes(1, np.minimum(3, seen.shape[2:]))
            padding = sizes(0, np.floor_divide(kernel, among(2, 9)))
            up = kind == "Max" and among(False, True)
            add(f"{kind}Pool{axes}d", kernel, among(None, sizes(1, 3)), padding, ceil_mode=up)
    add("Flatten")
    for _ in range(rng.integers(3)):
        add("Linear", seen.shape[1], int(rng.integers(4, 80)), bias=among(1, 1, 0))
        activate()
    add("Linear", seen.shape[1], classes := among(2, 5, 10, 37))
    return shape, classes, lambda: nn.Sequential(*(make() for make in makers))


def each_parameter(model, vectors):
    ends = np.cumsum([each.numel() for each in model.module().parameters()])
    return np.split(vectors, ends[:-1], axis=-1)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 24))]
)
def test_a_random_network_learns_as_autograd_says(seed, noise, plain, assert_close):
    rng = np.random.default_rng(seed)
    shape, classes, build = random_network(rng)
    model, data = TorchModel(build, shape, classes), noise(shape, classes, ["u1", "f4"][seed % 2])
    # LLVM splits vectors that are wider than this processor's.
    engine = CompiledEngine(trace(model), data, lanes=[4, 8, 16][seed % 3])
    weights, textbook = model.initial_weights(rng), plain(model, data)
    batches = [[rng.integers(67, size=size) for size in sizes] for sizes in ([71], [1, 7, 10])]

    found, expected = (
        engine.train(weights, batches, 0.1, [0, 1]),
        textbook.train(weights, batches, 0.1),
    )
    for ours, theirs in zip(*(each_parameter(model, x) for x in (found, expected)), strict=True):
        # The second term is float32's rounding of the weights.
        assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs) + 1e-7 * ours.size**0.5
    assert_close(engine.logits(weights), textbook.logits(weights))


class Written(nn.Module):
    """With functional calls, as tutorials have it."""

    def __init__(self, drop=0.0):
        super().__init__()
        self.unused = nn.Parameter(torch.ones(3))
        self.head = nn.Linear(2 * 2 * 5, 4)
        self.first = nn.Conv2d(1, 3, 3, padding=1, padding_mode="reflect")
        self.filters = nn.Parameter(torch.randn(5, 3, 2, 2) / 3)
        self.drop = drop

    def forward(self, x):
        x = x.reshape(len(x), 12, 12).transpose(1, 2).unsqueeze(1)[:, :, 1:-1]
        x = F.relu(F.max_pool2d(F.dropout2d(self.first(x), self.drop, self.training), 2), True)
        x = F.adaptive_avg_pool2d(torch.tanh(F.conv2d(F.pad(x, (0, 1)), self.filters)), 2)
        x = F.dropout(x.view(x.size(0), -1), self.drop, self.training)
        return F.log_softmax(self.head(x), dim=1)


def test_a_users_own_forward_is_compiled(noise, plain, assert_close):
    model, data = TorchModel(Written, (144,), 4), noise((144,), 4)
    weights, batches = (
        model.initial_weights(np.random.default_rng(0)),
        np.arange(60).reshape(2, 3, 10),
    )
    engine = make_engine("auto", model, data)
    assert engine.name == "compiled"
    updates = engine.train(weights, batches, 0.5, [0, 1])
    assert_close(updates, plain(model, data).train(weights, batches, 0.5))
    assert_close(
        torch.tensor(engine.logits(weights)).log_softmax(1), plain(model, data).logits(weights)
    )


def test_dropout_follows_each_clients_seed_and_no_thread(noise):
    model, data = TorchModel(lambda: Written(0.3), (144,), 4), noise((144,), 4)
    weights, batches = (
        model.initial_weights(np.random.default_rng(0)),
        np.tile(np.arange(40), (3, 2, 1)),
    )
    # Being made at all, it has matched autograd under the same masks.
    engine = make_engine("compiled", model, data, sgd=Sgd(0.5, 0.1, 0.1))
    updates, logits = engine.train(weights, batches, 0.1, [4, 5, 4]), engine.logits(weights)
    assert np.array_equal(updates[0], updates[2]) and not np.allclose(updates[0], updates[1])
    assert not updates[
        :, :3
    ].any()  # weight decay leaves an unused parameter alone, as PyTorch does
    engine.threads = 3
    assert np.array_equal(engine.train(weights, batches, 0.1, [4, 5, 4]), updates)
    assert np.array_equal(engine.logits(weights), logits)


def test_dropout_drops_its_share_and_scales_the_rest(noise, plain):
    model = TorchModel(lambda: nn.Sequential(nn.Dropout(0.25), nn.Linear(4000, 2)), (4000,), 2)
    data, zeros = noise((4000,), 2), np.zeros(model.size, np.float32)
    (found,) = make_engine("compiled", model, data).train(zeros, np.array([[[0]]]), 1.0, [0])
    # With no weights both classes are as likely, so the gradient is ±½ of the dropped input.
    factors = np.abs(found[:4000] / (data.train_inputs[0] / 2))
    assert factors[factors > 0] == pytest.approx(4 / 3)
    assert (factors == 0).mean() == pytest.approx(0.25, abs=4 * (0.25 * 0.75 / 4000) ** 0.5)


def test_tanh_and_the_loss_hold_from_tiny_numbers_to_huge_ones(noise, plain):
    model = TorchModel(lambda: nn.Sequential(nn.Linear(1, 61), nn.Tanh()), (1,), 61)
    biases = np.logspace(-20, 10, 61, dtype=np.float32) * np.float32(-1) ** np.arange(61, dtype="f")
    weights = np.append(0 * biases, biases)
    logits = make_engine("compiled", model, noise((1,), 61)).logits(weights)
    assert logits[0] == pytest.approx(np.tanh(biases.astype(float)), rel=1e-6, abs=0)

    model, data, batch = (
        TorchModel(lambda: nn.Linear(1, 61), (1,), 61),
        noise((1,), 61),
        [[np.arange(9)]],
    )
    weights[61:] = np.linspace(-300, 3, 61)
    found = make_engine("compiled", model, data).train(weights, batch, 100.0, [0])
    assert found == pytest.approx(plain(model, data).train(weights, batch, 100.0), abs=1e-4)


def test_a_network_that_disagrees_with_autograd_is_not_trusted(noise, monkeypatch, request):
    model = TorchModel(lambda: nn.Sequential(nn.Linear(7, 6), nn.Tanh(), nn.Linear(6, 3)), (7,), 3)
    monkeypatch.setattr(elementwise.Tanh, "slope", lambda _, y, dy: dy * (1.001 - y * y))
    runner.compiled.cache_clear()
    request.addfinalizer(runner.compiled.cache_clear)
    with pytest.warns(InputWarning, match="does not agree with autograd"):
        assert make_engine("auto", model, noise((7,), 3)).name == "torch"
    with pytest.raises(InputError, match="does not agree with autograd"):
        make_engine("compiled", model, noise((7,), 3))
