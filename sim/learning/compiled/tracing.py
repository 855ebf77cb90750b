"""Reading a PyTorch module as a chain of layers, by watching the calls that it makes."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from sim.global_generators import GlobalGenerators
from sim.learning.compiled.chain import Chain, NotUnderstood
from sim.learning.compiled.elementwise import Dropout
from sim.learning.compiled.network import Network
from sim.learning.models import Model
from sim.learning.probing import has_gradient_hooks, name_of
from sim.learning.weights import trainable

TRACED_BATCH = 3
_QUESTIONS = {"size", "dim", "len", "numel", "get", "is_contiguous", "is_floating_point"}


def trace(model: Model) -> Network:
    """Raises NotUnderstood, with words that follow "the model"."""
    if model.traits.statistics:
        raise NotUnderstood("keeps running statistics, as BatchNorm does")
    if model.traits.tokens:
        raise NotUnderstood("looks up tokens")
    module = model.module()
    with (generators := GlobalGenerators(0)).in_use(), torch.enable_grad():
        before = _python_state(module)
        trials = (True, 2), (True, TRACED_BATCH), (False, TRACED_BATCH)
        chains = [_chain(module.train(mode), model.input_shape, count) for mode, count in trials]
    training, again, evaluation = (chain.finished() for chain in chains)
    real_targets = model.objective.real_targets
    if real_targets and any(chain.ends_in_log_softmax for chain in chains):
        raise NotUnderstood("ends in `log_softmax`, and has real targets")
    if training != again or model.traits.needs_pairs:
        raise NotUnderstood("treats batches of different sizes differently")
    if evaluation != [layer for layer in training if not isinstance(layer, Dropout)]:
        raise NotUnderstood("evaluates with other layers than it trains with, dropout aside")
    if _python_state(module) != before or generators.moved().keys() - {"torch"}:
        raise NotUnderstood("counts its calls, or draws random numbers outside PyTorch")
    if has_gradient_hooks(module):
        raise NotUnderstood("has hooks on its gradients")
    inputs, ending = math.prod(model.input_shape), chains[-1].ends_in_log_softmax
    return Network(inputs, tuple(training), model.size, real_targets, ending).with_pooling_joined()


def _chain(module: nn.Module, input_shape: tuple[int, ...], count: int) -> Chain:
    parameters = trainable(module).values()
    starts = np.cumsum([0, *(each.numel() for each in parameters)]).tolist()
    chain = Chain(input_shape, dict(zip(map(id, parameters), starts, strict=False)))
    inputs = torch.zeros(count, *input_shape)
    watch = _CallRecorder(chain, inputs)
    with _failing_as(watch), watch:
        output = module(inputs)
    if output is not watch.current:
        raise NotUnderstood("is TorchScript, or returns something other than its last result")
    return chain


@contextlib.contextmanager
def _failing_as(watch: "_CallRecorder") -> Iterator[None]:
    """The user's code may catch our exception, or raise one of its own."""
    try:
        yield
    except Exception as error:
        watch.refusal = watch.refusal or NotUnderstood(f"cannot be traced ({error})")
    if watch.refusal:
        raise watch.refusal


class _CallRecorder(TorchFunctionMode):
    def __init__(self, chain: Chain, inputs: torch.Tensor) -> None:
        super().__init__()
        self._chain, self.current = chain, inputs
        self.refusal: NotUnderstood | None = None

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs := kwargs or {}))
        if name_of(func) in _QUESTIONS and not isinstance(result, torch.Tensor):
            return result
        try:
            self._follow(func, args, kwargs, result)
        except NotUnderstood as refusal:
            self.refusal = self.refusal or refusal
            raise
        self.current = result
        return result

    def _follow(self, func: Callable[..., Any], args: Any, kwargs: Any, result: Any) -> None:
        name = name_of(func)
        step = self._chain.step(name, functools.partial(_on_other, func, args[1:], kwargs), result)
        if not args or args[0] is not self.current:
            raise NotUnderstood(f"is not one chain of layers: it branches at `{name}`")
        if not torch.is_grad_enabled() or not isinstance(result, torch.Tensor):
            raise NotUnderstood(f"calls `{name}` without a gradient")
        try:
            step(*args[1:], **kwargs)
        except TypeError:
            raise NotUnderstood(f"calls `{name}` with unusual arguments") from None


def _on_other(func: Callable[..., Any], args: Any, kwargs: Any, tensor: torch.Tensor) -> Any:
    return func(tensor, *args, **kwargs)


def _python_state(module: nn.Module) -> object:
    """What a forward pass might change, and later depend on, without PyTorch knowing."""
    return [
        (name, key, value)
        for name, layer in module.named_modules()
        for key, value in vars(layer).items()
        if isinstance(value, int | float) and key != "training"
    ]
