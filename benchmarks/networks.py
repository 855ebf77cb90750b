"""Other networks than the paper's: the compiled and torch engines against PyTorch and JAX."""

import importlib.util
import itertools
import time

import numpy as np

from benchmarks.measure import Setting, Table, apart
from benchmarks.race import PYTORCH, Contender, Task, race
from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.learning.building import model_of
from sim.learning.engine import make_engine
from sim.learning.models import Cnn, Model
from sim.parts.chosen import Parts


def _lenet(setting: Setting) -> tuple[Model, Dataset]:
    return _built_in("lenet", setting)


def _perceptron(setting: Setting) -> tuple[Model, Dataset]:
    return _built_in("mlp", setting)


def _colour(setting: Setting) -> tuple[Model, Dataset]:
    return Cnn((3, 32, 32), 10), in_colour(setting.data())


def _wide(setting: Setting) -> tuple[Model, Dataset]:
    return _two_blocks((3, 32, 64), 5, 2, 8), in_colour(setting.data())


def _more_filters(setting: Setting) -> tuple[Model, Dataset]:
    return _two_blocks((1, 24, 32), 3, 0, 5), setting.data()


# With clients × steps × batch.
_NETWORKS: dict[str, tuple[Task, tuple[int, int, int]]] = {
    "`lenet`": (_lenet, (10, 20, 64)),
    "`cnn` on 3 × 32 × 32": (_colour, (10, 10, 64)),
    "`mlp`, 784-200-200-10": (_perceptron, (10, 60, 10)),
    "the paper's CNN with 24 filters": (_more_filters, (5, 3, 500)),
    "32 and 64 filters of 5 × 5 on 3 × 32 × 32": (_wide, (5, 4, 64)),
}


def run(setting: Setting) -> Table:
    yield (
        *("network; clients × steps × batch", "compiled, s", "the fastest PyTorch", "JAX"),
        *("the plain loop, s", "the torch engine is faster by", "compiling, s"),
    )
    for label, (task, size) in _NETWORKS.items():
        contenders: dict[str, Contender] = {x: (x, {}) for x in ("compiled", "torch")} | PYTORCH
        if task is _perceptron and importlib.util.find_spec("jax"):
            contenders["jax"] = "jax", {}
        compiling, weights, batches = apart(
            start, setting, task, (1, 2, 4) if setting.quick else size
        )
        seconds = race(setting, task, contenders, weights, batches)
        ours, fastest = seconds["compiled"], min(PYTORCH, key=seconds.__getitem__)
        yield (
            f"{label}; {' × '.join(map(str, size))}",
            f"{ours:.3f}",
            f"{seconds[fastest] / ours:.1f}× ({fastest})",
            f"{seconds['jax'] / ours:.1f}×" if "jax" in seconds else "",
            f"{seconds['plain']:.2f}",
            f"{seconds['plain'] / seconds['torch']:.2f}×",
            f"{compiling:.1f}",
        )


def start(
    setting: Setting,
    task: Task,
    size: tuple[int, int, int],
    engine_name: str = "compiled",
    steps: int = 200,
) -> tuple[float, Real, Indices]:
    """The wall time to trace, compile and check, then partly trained weights and some batches."""
    (model, dataset), rng = task(setting), np.random.default_rng(0)
    weights = model.initial_weights(rng)
    model.module()  # so that importing PyTorch is not counted
    started = time.perf_counter()
    engine = make_engine(engine_name, model, dataset)
    compiling, examples = time.perf_counter() - started, len(dataset.train_labels)
    weights += engine.train(weights, rng.integers(examples, size=(1, steps, 16)), 0.05, [0])[0]
    return compiling, weights, rng.integers(examples, size=size)


def _built_in(name: str, setting: Setting) -> tuple[Model, Dataset]:
    return model_of(Parts(setting.config(model=name))), setting.data()


def _two_blocks(channels: tuple[int, int, int], kernel: int, padding: int, side: int) -> Model:
    from torch import nn

    from sim.learning.torch_model import TorchModel

    def build() -> nn.Module:
        blocks = (
            (nn.Conv2d(inputs, filters, kernel, padding=padding), nn.ReLU(), nn.MaxPool2d(2))
            for inputs, filters in itertools.pairwise(channels)
        )
        return nn.Sequential(*sum(blocks, ()), nn.Flatten(), nn.Linear(channels[2] * side**2, 10))

    return TorchModel(build, (3, 32, 32) if channels[0] == 3 else (1, 28, 28), 10)


def in_colour(digits: Dataset) -> Dataset:
    """Digits on coloured noise: as in photographs, no pixel is blank."""
    step = 1 + len(digits.train_labels) // 10_000
    images, labels = digits.train_inputs[::step], digits.train_labels[::step]
    noise = np.random.default_rng(0).integers(1, 128, (len(images), 3, 32, 32), np.uint8)
    inputs = noise + np.pad(images // 2, [(0, 0), (0, 0), (2, 2), (2, 2)])
    return Dataset(inputs, labels, inputs[:1], labels[:1], 10, "colour")
