"""Networks with normalisation, branches or frozen layers, against textbook PyTorch in float64."""

import numpy as np
import pytest
import torch
from torch import nn

from sim.data.dataset import Dataset
from sim.learning import networks
from sim.learning.assignments import Batch
from sim.learning.compiled import normalisation, runner, winograd
from sim.learning.compiled.engine import CompiledEngine
from sim.learning.compiled.tracing import trace
from sim.learning.engine import make_engine
from sim.learning.sgd import Sgd
from sim.learning.torch_channels_last import WithChannelsLast
from sim.learning.torch_model import TorchModel
from tests.sim.learning.graphs import (
    Apply,
    RandomGraph,
    assert_each_close,
    by_name,
    far_apart,
    textbook_logits,
    textbook_update,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore:Using padding='same'"),
    pytest.mark.usefixtures("plain"),
]
SHAPE = (2, 9, 8)


def normed(norm=nn.BatchNorm2d):
    return nn.Sequential(
        *(nn.Conv2d(2, 5, 3, padding=1), norm(5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(80, 7), nn.BatchNorm1d(7), nn.Dropout(0), nn.Linear(7, 3)),
    )


def start_of(model):
    return model.initial_weights(np.random.default_rng(0))


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))]
)
def test_a_random_graph_learns_as_autograd_says(seed, noise, assert_close):
    graph, rng = RandomGraph(seed), np.random.default_rng(seed)
    model = TorchModel(graph, graph.shape, graph.classes)
    data = noise(graph.shape, graph.classes, [np.uint8, np.float32][seed % 2])
    options = {"momentum": 0.5, "weight_decay": 0.1} if seed % 4 > 1 else {}
    # LLVM splits vectors that are wider than this processor's.
    engine = CompiledEngine(trace(model), data, sgd=Sgd(**options), lanes=[8, 16, 4][seed % 3])
    start = model.initial_weights(rng)
    batches = [[rng.permutation(67)[:size] for size in sizes] for sizes in [[67], *[[7, 11]] * 4]]

    updates, agreeing = engine.train(start, batches, 0.01, range(5)), 0
    for found, steps in zip(updates, batches, strict=True):
        expected = textbook_update(model, data, start, steps, 0.01, **options)
        # Rounding can tip a near-tie in ReLU or pooling, for one client or two.
        assert_each_close(model, found, expected, 0.05)
        agreeing += not far_apart(model, found, expected, 1e-4)
    assert agreeing >= 3
    assert_close(engine.logits(start + found), textbook_logits(model, data, start + found), 2e-5)
    # Another thread starts with fresh memory, where this one had what the last client left.
    engine.threads = 2
    assert np.array_equal(engine.train(start, batches[::-1], 0.01, range(5))[::-1], updates)


@pytest.mark.parametrize("stride", [1, 2, 3])
@pytest.mark.parametrize("length", range(1, 12))
def test_winograds_algorithm_is_a_correlation(length, stride):
    rng = np.random.default_rng(0)
    for outputs in (1, 2, 3, 8):
        way = winograd.fewest_products(outputs, length, stride, tuple(range(length)))
        signal, taps = rng.normal(size=(way.outputs - 1) * stride + length), rng.normal(size=length)
        found = way.results @ ((way.taps @ taps) * (way.data @ signal[way.inputs]))
        assert found == pytest.approx(np.correlate(signal, taps)[::stride])
        assert (way.results[:, way.totals].sum(axis=1) == 1).all()
        assert way.products <= way.outputs * length


@pytest.mark.slow
def test_torchvisions_resnet_is_compiled_as_it_is(noise, assert_close):
    from torchvision.models.resnet import BasicBlock, ResNet

    model = TorchModel(lambda: ResNet(BasicBlock, [1, 1, 1, 1], 4), (3, 20, 20), 4)
    data, start, batches = noise((3, 20, 20), 4), start_of(model), [np.arange(9)]
    engine = make_engine("auto", model, data)
    assert engine.name == "compiled"
    (found,) = engine.train(start, [batches], 0.01, [0])
    assert_each_close(model, found, textbook_update(model, data, start, batches, 0.01), 1e-3)
    assert_close(engine.logits(start + found), textbook_logits(model, data, start + found))


@pytest.mark.parametrize("name", ["compiled", "channels-last"])
def test_statistics_keep_their_digits_on_blank_pixels_and_a_large_mean(name, digits):
    """One float32 sum for each channel is off by 1e-4 on the blank pixels alone."""

    def build():
        layers = nn.Conv2d(1, 8, 1), nn.BatchNorm2d(8, momentum=1), nn.Tanh(), nn.AvgPool2d(7)
        layers[0].weight.data.uniform_(0.5, 1)
        layers[0].bias.data[::2] = 30
        return nn.Sequential(*layers, nn.Flatten(), nn.Linear(128, 10))

    model, batches = TorchModel(build, (1, 28, 28), 10), [np.arange(300)]
    start = start_of(model)
    (found,) = make_engine(name, model, digits).train(start, [batches], 1.0, [0])
    expected = textbook_update(model, digits, start, batches, 1.0)
    variances = slice(-9, -1)
    assert (start + found)[variances] == pytest.approx((start + expected)[variances], rel=2e-5)
    later = slice(16, model.size)  # ahead of BatchNorm, all that is left is rounding
    assert np.linalg.norm((found - expected)[later]) < 2e-5 * np.linalg.norm(expected[later])


@pytest.mark.parametrize("name", ["compiled", "channels-last"])
def test_gradients_corrections_and_counts_are_the_torch_engines(name, noise):
    model, data, rng = TorchModel(normed, SHAPE, 3), noise(SHAPE, 3), np.random.default_rng(1)
    ours, theirs = (make_engine(x, model, data, sgd=Sgd(0.3, 0.1, 0.5)) for x in (name, "torch"))
    starts = np.stack([start_of(model)] * 2)
    starts[:, -1] = 2.4, 7.6  # an average of the clients' counts of batches
    correction = rng.normal(size=model.size).astype(np.float32)
    # BatchNorm1d cannot take the batch of one, which is skipped.
    arguments = starts, [[np.arange(9), np.arange(1), np.arange(20, 26)]] * 2, 0.05, [0, 1]
    pair = [each.train(*arguments, correction) for each in (ours, theirs)]
    assert (starts + pair[0])[:, -1] == pytest.approx([4, 10])
    gradients = [each.gradient(starts[0], Batch(np.arange(12)), 0) for each in (ours, theirs)]
    for found, expected in (*zip(*pair, strict=True), gradients):
        assert_each_close(model, found, expected, 1e-4)


def test_a_client_that_diverges_leaves_nothing_for_the_next(noise):
    model, clean = TorchModel(normed, SHAPE, 3), noise(SHAPE, 3)
    inputs = clean.train_inputs.copy()
    inputs[60:] = 3e38
    data = Dataset(inputs, clean.train_labels, clean.test_inputs, clean.test_labels, 3, "huge")
    engine, start = make_engine("compiled", model, data), start_of(model)
    batches = [[np.arange(6)], [np.arange(50, 67)], [np.arange(6)]]
    before, diverged, after = engine.train(start, batches, 0.1, [0, 0, 0])
    assert np.isnan(diverged).any() and np.array_equal(before, after)


def test_models_that_differ_only_in_frozen_values_share_code_but_no_numbers(noise, assert_close):
    def with_bias(value):
        module = normed()
        module[5].requires_grad_(False).bias.fill_(value)
        return module

    for value in (0.0, 3.0):
        model, data = TorchModel(lambda: with_bias(value), SHAPE, 3), noise(SHAPE, 3)  # noqa: B023
        found = make_engine("compiled", model, data).logits(start := start_of(model))
        assert_close(found, textbook_logits(model, data, start))


def test_a_batch_norm_that_is_never_called_stays_as_it_is(noise):
    def build():
        module = Apply(normed())
        module.spare = nn.BatchNorm2d(4)
        return module

    model = TorchModel(build, SHAPE, 3)
    engine = make_engine("compiled", model, noise(SHAPE, 3), sgd=Sgd(weight_decay=0.1))
    (update,) = engine.train(start_of(model), [[np.arange(9)]], 0.1, [0])
    still = [name for name, change in by_name(model, update).items() if not change.any()]
    assert len(still) == 5 and all(name.startswith("spare.") for name in still)


def test_a_layer_that_is_frozen_only_by_train_is_refused_by_name():
    class FreezingLate(Apply):
        def train(self, mode=True):
            self.function[0].requires_grad_(False)
            return super().train(mode)

    with pytest.raises(ValueError, match=r"freezes or thaws its parameter 'function\.0\.bias'"):
        TorchModel(lambda: FreezingLate(normed()), SHAPE, 3)


def test_wrong_running_statistics_are_found_before_a_run(noise, monkeypatch, request):
    monkeypatch.setattr(normalisation, "_MEAN", normalisation._VARIANCE)
    runner.compiled.cache_clear()
    request.addfinalizer(runner.compiled.cache_clear)
    with pytest.raises(ValueError, match="does not agree with autograd"):
        make_engine("compiled", TorchModel(normed, SHAPE, 3), noise(SHAPE, 3))


def test_what_is_not_compiled_gets_channels_last_and_the_same_update(noise, assert_close):
    def build():
        return nn.Sequential(
            *(nn.Conv2d(2, 6, 3, groups=2), nn.BatchNorm2d(6), nn.SiLU(), nn.Conv2d(6, 4, 1)),
            *(nn.BatchNorm2d(4, momentum=None, affine=False), nn.AdaptiveMaxPool2d(1)),
            *(nn.Conv2d(4, 4, (3, 5), 2, (1, 2)), nn.Flatten()),  # it sees a single pixel
        )

    model, data = TorchModel(build, SHAPE, 4), noise(SHAPE, 4)
    engine, start, batches = (
        make_engine("auto", model, data),
        start_of(model),
        np.arange(42).reshape(2, 3, 7),
    )
    assert engine.name == "channels-last"
    updates = engine.train(start, batches, 0.1, [0, 1])
    assert_each_close(model, updates[1], textbook_update(model, data, start, batches[1], 0.1), 1e-4)
    assert_close(
        engine.logits(start + updates[1]), textbook_logits(model, data, start + updates[1])
    )
    engine.threads = 2
    assert np.array_equal(engine.train(start, batches, 0.1, [0, 1]), updates)


def test_fine_statistics_allow_a_gradient_of_a_gradient(assert_close):
    def second(layer, x):
        (slope,) = torch.autograd.grad(layer(x).pow(3).sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), x)[0]

    x = torch.randn(4, 3, 5, 6, generator=torch.Generator().manual_seed(0))
    with WithChannelsLast():
        found = second(nn.BatchNorm2d(3), x.to(memory_format=torch.channels_last).requires_grad_())
    assert_close(found, second(nn.BatchNorm2d(3).double(), x.double().requires_grad_()))


def test_the_built_in_resnet_needs_a_quarter_of_the_products():
    network = trace(TorchModel(lambda: networks.resnet((3, 32, 32), 10), (3, 32, 32), 10))
    square = [x for x in network.layers if getattr(x, "filters", 0) == getattr(x, "channels", 1)]
    assert [each.multiplications for each in square] == [32 * 32 * 9 * 16 * 16 // 4] * 4
