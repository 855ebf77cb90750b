import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from sim import Config, InputError
from sim.learning.models import Cnn, Traits
from sim.learning.torch_model import TorchModel
from sim.planning.prepare import prepare
from tests.sim.building import model_of


def test_the_cnn_has_the_papers_size(cnn):
    assert cnn.size == 12_810


@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 32, 32), (2, 10, 17)])
def test_the_cnn_follows_the_inputs_shape(shape):
    model = Cnn(shape, 7)
    module = model.module()
    assert module(torch.zeros(2, *shape)).shape == (2, 7)
    assert model.size == sum(each.numel() for each in module.parameters())
    assert model.initial_weights(np.random.default_rng(0)).shape == (model.size,)


def test_the_cnn_starts_glorot_uniform_with_zero_biases(cnn, plain):
    weights = cnn.initial_weights(np.random.default_rng(0))
    assert weights.dtype == np.float32
    for parameter in plain(cnn, None).module(weights)[1]:
        if parameter.ndim == 1:
            assert not parameter.any()
            continue
        limit = (6 / sum(nn.init._calculate_fan_in_and_fan_out(parameter))) ** 0.5
        assert 0.95 * limit < parameter.abs().max() <= limit * (1 + 1e-7)
        assert parameter.std().item() == pytest.approx(limit / 3**0.5, rel=0.12)


@pytest.mark.parametrize(("shape", "reason"), [((784,), "needs images"), ((1, 9, 30), "at least")])
def test_the_cnn_refuses_what_it_cannot_convolve(shape, reason):
    with pytest.raises(InputError, match=reason):
        Cnn(shape, 10)


def test_a_users_initialisation_follows_the_generator_alone():
    state = torch.get_rng_state()
    model = TorchModel(lambda: nn.Linear(4, 3), (4,), 3)
    first, again, other = (model.initial_weights(np.random.default_rng(s)) for s in (0, 0, 1))
    assert model.size == len(first) == 15
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.abs(first).max() <= 4**-0.5
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("values", "size"),
    [
        ({"model": "mlp"}, 199_210),  # McMahan et al.
        ({"model": "mlp", "model_options": {"hidden": []}}, 7850),
        ({"model": "lenet"}, 44_426),  # NIID-Bench
        ({"model": "lenet", "dataset": "cifar10"}, 62_006),  # PyTorch's tutorial
        ({"model": "resnet", "model_options": {"blocks": 3}, "dataset": "cifar10"}, 272_474),
    ],
)
def test_the_built_in_networks_have_their_published_sizes(values, size):
    assert model_of(Config(**values)).size == size


def test_a_model_that_needs_pairs_is_refused_batches_of_one():
    def model():
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 10), nn.BatchNorm1d(10))

    with pytest.raises(InputError, match="cannot train on a single example"):
        prepare(Config(model=model, batch_size=1))
    group = Config(model="resnet", model_options={"norm": "group", "width": 3})
    assert model_of(group).traits == Traits()


class Remembers(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.register_buffer("last", torch.zeros(0))

    def forward(self, inputs):
        self.last = inputs
        return super().forward(inputs)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: None, "must return a torch.nn.Module, not NoneType"),
        (nn.Flatten, "no trainable parameters"),
        (lambda: nn.Linear(4, 3).requires_grad_(False), "no trainable parameters"),
        (lambda: nn.Linear(4, 2), r"one logit per class.*returned \(\d, 2\)"),
        (lambda: nn.LSTM(4, 2), r"returned \(3, 2\) and tuple.*class Mine\(Net\)"),
        (lambda: nn.Linear(5, 3), "fails on a batch of shape"),
        (lambda: nn.Linear(4, 3).double(), "float32"),
        (lambda: nn.LazyLinear(3), "lazy layers"),
        (Remembers, "buffer 'last' changes in training.*must have its shape"),
    ],
)
def test_a_model_that_cannot_be_trained_is_refused_with_the_reason(build, reason):
    with pytest.raises(InputError, match=reason):
        TorchModel(build, (4,), 3)


def test_planning_imports_neither_torch_nor_numba(pytestconfig):
    code = (
        "import sys; from sim.learning import engine, models;"
        "engine.choose_engine('auto', models.Cnn((1, 28, 28), 10));"
        "assert not {'torch', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=pytestconfig.rootpath, check=True)
