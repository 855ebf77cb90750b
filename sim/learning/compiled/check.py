"""Comparing a compiled network with autograd, before it is trusted with a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from sim.arrays import Real
from sim.learning.compiled.elementwise import Dropout
from sim.learning.compiled.network import Network
from sim.learning.compiled.runner import Compiled, Runner
from sim.learning.losses import summed_loss
from sim.learning.models import Model
from sim.learning.probing import name_of
from sim.learning.weights import set_values, trainable, unflattened

_TOLERANCE = 2e-4
# Rounding can tip a near-tie in ReLU or pooling. A fault shows in every trial.
_TRIALS = 3
# A deep network has so many near-ties that some tip in every trial. They move only gradients.
_DEEP_TOLERANCE = 0.05


def agrees_with_autograd(code: Compiled, network: Network, model: Model) -> bool:
    """In the logits, the running statistics, and the gradient of each parameter."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        return any(_trial(code, network, model, seed) for seed in range(_TRIALS))


def _trial(code: Compiled, network: Network, model: Model, seed: int) -> bool:
    rng, layers, size = np.random.default_rng(seed), network.layers, model.size
    count = 6 if network.needs_pairs else 3  # BatchNorm over fewer numbers magnifies rounding
    values = model.initial_weights(rng)
    # A layer that starts at zero would hide all that comes before it.
    values[:size] += rng.normal(0, 0.01, size).astype(np.float32)
    inputs, indices = rng.standard_normal((count, *model.input_shape), np.float32), np.arange(count)
    labels: Any = rng.integers(layers[-1].size, size=count)
    if real_targets := model.objective.real_targets:
        labels = rng.standard_normal((count, layers[-1].size), np.float32)
    runner = Runner(code)
    runner.weights[:] = start = code.pack(network.with_constants(values))
    runner.add_gradient(inputs, indices, labels, 1, np.random.default_rng(seed))

    module, rng, statistics = model.module(), np.random.default_rng(seed), model.traits.statistics
    set_values(module, values, statistics)
    tensor = torch.from_numpy(inputs)
    with _Masks(each.draw(rng, count) for each in layers if isinstance(each, Dropout)):
        outputs = module.train()(tensor.clone())
    loss = summed_loss(outputs, torch.from_numpy(labels))
    parameters = list(trainable(module).values())
    expected = torch.autograd.grad(loss, parameters, materialize_grads=True)
    found = unflattened(code.unpack(runner.gradient)[:size], parameters)
    buffers = [module.get_buffer(name).float() for name in statistics]
    moved = unflattened((values + code.unpack(runner.weights - start))[size:], buffers)
    logits = [torch.from_numpy(runner.logits(inputs, indices)), module.eval()(tensor).detach()]
    ours, theirs = (x if real_targets else x.log_softmax(1) for x in logits)
    floor = 1e-3 * max(each.norm() for each in expected)  # for a gradient whose terms cancel

    def agree(first: Any, second: Any, tolerance: float) -> bool:
        pairs = zip(first, second, strict=True)
        return all((a - b).norm() <= tolerance * (b.norm() + floor) for a, b in pairs)

    in_gradients = _TOLERANCE if network.is_plain else _DEEP_TOLERANCE
    same_values = agree([ours, *moved], [theirs, *buffers], _TOLERANCE)
    return same_values and agree(found, expected, in_gradients)


class _Masks(TorchFunctionMode):
    """Has dropout use the masks that the compiled network used."""

    def __init__(self, masks: Iterator[Real]) -> None:
        super().__init__()
        self._masks = masks

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if name_of(func).startswith("dropout") and _drops(*args[1:], **kwargs):
            multiply = args[0].mul_ if kwargs.get("inplace") else args[0].mul
            return multiply(torch.from_numpy(next(self._masks)))
        return func(*args, **kwargs)


def _drops(p: float, training: bool, inplace: bool = False) -> bool:
    return bool(training and p)
