"""What the compiled engine does not understand goes to the torch engine, with the reason."""

import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from sim.errors import InputError
from sim.learning import networks
from sim.learning.batch_sizes import BatchSizes
from sim.learning.engine import choose_engine
from sim.learning.models import Cnn
from sim.learning.torch_model import TorchModel

SHAPE = (2, 6, 6)


class Around(nn.Module):
    def __init__(self, middle, change=lambda module: None):
        super().__init__()
        self.first, self.last = nn.Conv2d(2, 2, 1), nn.Linear(72, 3)
        self.middle, self.calls = middle, 0
        change(self)

    def forward(self, x):
        return self.last(self.middle(self, self.first(x)).flatten(1))


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.relu())
    backward = staticmethod(lambda _, slope: slope)


def counting(module, x):
    module.calls += 1
    return x.relu() if module.calls > 1000 else x


def forgiving(_, x):
    try:
        x.mul_(2)
    except Exception:
        return x
    return x


def smooth(_, x):
    return F.gelu(x)


def same(_, x):
    return x


def clip(module):
    module.first.weight.register_hook(lambda slope: slope.clamp(-9, 9))


def grouped(module):
    module.first = nn.Conv2d(2, 2, 1, groups=2)


CASES = [
    ("reads `.data`", lambda _, x: x.data),
    ("uses `no_grad`", torch.no_grad()(same)),
    (rf"calls `gelu` \(test_tracing.py, line {smooth.__code__.co_firstlineno + 1}\)", smooth),
    ("calls `add` on a constant", lambda _, x: x + 1),
    ("calls `add` with `alpha`, or on two shapes", lambda _, x: x + x.mean((2, 3), keepdim=True)),
    ("calls `add` with `alpha`, or on two shapes", lambda _, x: torch.add(x, x.relu(), alpha=2)),
    ("changed in place", lambda _, x: (x.flatten(1).relu_(), x)[1]),
    ("calls `mean` across examples", lambda _, x: (x.mean(0), x)[1]),
    ("without running statistics", lambda _, x: F.batch_norm(x, None, None, training=True)),
    ("calls `mul`", forgiving),
    ("calls `sum`", lambda _, x: x.relu() if x.sum() > 1e9 else x),
    ("calls `detach`", lambda _, x: x.detach()),
    ("calls `register_hook`", lambda _, x: (x.requires_grad and x.register_hook(abs), x)[1]),
    ("a result that it does not use", lambda _, x: (x.relu(), x)[1]),
    ("without a gradient", lambda _, x: StraightThrough.apply(x)),
    ("across examples", lambda _, x: x.transpose(0, 1).reshape(x.shape)),
    ("a value other than 0", lambda _, x: F.pad(x[..., 1:], (1, 0), value=2.0)),
    ("with dilation", lambda _, x: F.max_pool2d(x, 2, 1, 1, dilation=2)),
    ("with a divisor", lambda _, x: F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)),
    ("evaluates with other layers", lambda _, x: F.dropout(x)),
    ("batches of different sizes", lambda _, x: x.relu() if len(x) % 2 else x),
    ("after `log_softmax`", lambda _, x: F.log_softmax(x.flatten(1), 1)),
    ("counts its calls", counting),
    ("random numbers outside", lambda _, x: x.relu() if random.random() < 1e-9 else x),
    ("a layer or a weight twice", lambda module, x: module.first(x)),
    ("hooks on its gradients", same, clip),
    ("with groups", same, grouped),
]


@pytest.mark.parametrize("case", CASES, ids=[case[0] for case in CASES])
def test_what_is_not_understood_is_named(case):
    reason, *arguments = case
    model = TorchModel(lambda: Around(*arguments), SHAPE, 3)
    assert choose_engine("auto", model) == "torch"
    with pytest.raises(InputError, match=f"cannot take a model that .*{reason}"):
        choose_engine("compiled", model)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: networks.mlp(SHAPE, 3, hidden=[2000, 2000]), "4,000,000 weights in dense layers"),
        (lambda: torch.jit.script(networks.mlp(SHAPE, 3)), "TorchScript"),
    ],
)
def test_whole_kinds_of_model_stay_with_torch(build, reason):
    with pytest.raises(InputError, match=reason):
        choose_engine("compiled", TorchModel(build, SHAPE, 3))


def test_a_model_with_batch_norm_is_compared_at_the_runs_own_batch_size():
    def with_norm(module):
        module.norm = nn.BatchNorm2d(2)

    def build():
        return Around(lambda own, x: own.norm(x.relu() if len(x) > 40 else x), with_norm)

    model = TorchModel(build, SHAPE, 3)
    chosen = [choose_engine("auto", model, "cpu", BatchSizes((size,))) for size in (40, 41)]
    assert chosen == ["compiled", "channels-last"]


def test_the_built_in_models_are_compiled_on_the_cpu():
    shape = (3, 20, 18)
    builders = (lambda: networks.lenet(shape, 7), lambda: networks.mlp(shape, 7))
    builders += (lambda: networks.resnet(shape, 7), lambda: networks.resnet(shape, 7, norm="group"))
    for model in (Cnn(shape, 7), *(TorchModel(build, shape, 7) for build in builders)):
        assert [choose_engine("auto", model, x) for x in ("cpu", "cuda")] == ["compiled", "torch"]
