"""Comparing a compiled network with autograd, before it is trusted with a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from sim.arrays import Real
from sim.learning.compiled.elementwise import Dropout
from sim.learning.compiled.runner import Compiled, Runner
from sim.learning.losses import summed_loss
from sim.learning.models import Model
from sim.learning.probing import name_of
from sim.learning.weights import set_values, trainable

_EXAMPLES = 3
_TOLERANCE = 2e-4
# Rounding can tip a near-tie in ReLU or pooling. A fault shows in every trial.
_TRIALS = 3


def agrees_with_autograd(code: Compiled, model: Model) -> bool:
    """In the logits, and in the gradient of each parameter."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        return any(_trial(code, model, seed) for seed in range(_TRIALS))


def _trial(code: Compiled, model: Model, seed: int) -> bool:
    rng, layers = np.random.default_rng(seed), code.program.network.layers
    # A layer that starts at zero would hide all that comes before it.
    weights = model.initial_weights(rng) + rng.normal(0, 0.01, model.size).astype(np.float32)
    shape, indices = (_EXAMPLES, *model.input_shape), np.arange(_EXAMPLES)
    inputs = rng.standard_normal(shape, np.float32)
    labels: Any = rng.integers(layers[-1].size, size=_EXAMPLES)
    if real_targets := model.objective.real_targets:
        labels = rng.standard_normal((_EXAMPLES, layers[-1].size), np.float32)
    runner = Runner(code)
    runner.start(code.pack(weights))
    runner.add_gradient(inputs, indices, labels, 1, np.random.default_rng(seed))

    module, rng = model.module(), np.random.default_rng(seed)
    set_values(module, weights)
    tensor = torch.from_numpy(inputs)
    with _Masks(each.draw(rng, _EXAMPLES) for each in layers if isinstance(each, Dropout)):
        outputs = module.train()(tensor.clone())
    loss = summed_loss(outputs, torch.from_numpy(labels))
    parameters = list(trainable(module).values())
    expected = list(torch.autograd.grad(loss, parameters, materialize_grads=True))
    found = torch.from_numpy(code.unpack(runner.gradient)).split([x.numel() for x in parameters])
    logits = torch.from_numpy(runner.logits(inputs, indices)), module.eval()(tensor).detach()
    floor = 1e-3 * max(each.norm() for each in expected)  # for a gradient whose terms cancel
    pairs = [
        *zip(found, expected, strict=True),
        [x if real_targets else x.log_softmax(1) for x in logits],
    ]
    return all((a.ravel() - b.ravel()).norm() <= _TOLERANCE * (b.norm() + floor) for a, b in pairs)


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
