"""Reading a PyTorch module as a graph of layers, by watching the calls that it makes."""

import inspect
import math
import traceback
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from sim.global_generators import GlobalGenerators
from sim.learning.compiled.dense import Dense
from sim.learning.compiled.elementwise import Dropout, Sum
from sim.learning.compiled.graph import Graph
from sim.learning.compiled.layer import NotUnderstood
from sim.learning.compiled.model_vector import ModelVector
from sim.learning.compiled.network import LayerNode, Network, without
from sim.learning.compiled.normalisation import Normalisation
from sim.learning.models import Model
from sim.learning.probing import has_gradient_hooks

TRACED_BATCH = 3
_MOST_WEIGHTS = 32_000_000  # frozen or not. Each takes some 40 bytes to pack and train.
# Past these, a plain chain's layers are no faster than PyTorch's, which suit the caches.
_MOST_DENSE_WEIGHTS = 4_000_000
_MOST_PLAIN_MULTIPLICATIONS = 50_000_000  # in one example's forward pass


def trace(model: Model) -> Network:
    """Raises NotUnderstood."""
    if model.traits.tokens:
        raise NotUnderstood("looks up tokens")
    module = model.module()
    if sum(each.numel() for each in module.parameters()) > _MOST_WEIGHTS:
        raise NotUnderstood(f"has more than {_MOST_WEIGHTS:,} weights")
    with (generators := GlobalGenerators(0)).in_use(), torch.enable_grad():
        before = _python_state(module)
        trials = (True, 2), (True, TRACED_BATCH), (False, TRACED_BATCH)
        graphs = [_graph(module.train(mode), model, count) for mode, count in trials]
    training, again, evaluation = graphs
    real_targets, nodes = model.objective.real_targets, tuple(training.nodes)
    network = Network(
        math.prod(model.input_shape),
        nodes,
        model.size,
        sum(map(math.prod, model.traits.statistics.values())),
        tuple(training.vector.counters),
        training.vector.constants,
        real_targets,
        evaluation.ends_in_log_softmax,
    )
    if sum(x.weights_read for x in network.layers if isinstance(x, Dense)) > _MOST_DENSE_WEIGHTS:
        raise NotUnderstood(f"has more than {_MOST_DENSE_WEIGHTS:,} weights in dense layers")
    if real_targets and any(graph.ends_in_log_softmax for graph in graphs):
        raise NotUnderstood("ends in `log_softmax`, and has real targets")
    if training.nodes != again.nodes or model.traits.needs_pairs != network.needs_pairs:
        raise NotUnderstood("treats batches of different sizes differently")
    same_constants = np.array_equal(evaluation.vector.constants, network.constants)
    if (
        tuple(evaluation.nodes) != _evaluating(nodes)
        or evaluation.vector.counters
        or not same_constants
    ):
        raise NotUnderstood("evaluates with other layers than it trains with, dropout aside")
    if _python_state(module) != before or generators.moved().keys() - {"torch"}:
        raise NotUnderstood("counts its calls, or draws random numbers outside PyTorch")
    if has_gradient_hooks(module):
        raise NotUnderstood("has hooks on its gradients")
    return replace(network, is_plain=_is_plain(network)).simplified()


def _evaluating(nodes: tuple[LayerNode, ...]) -> tuple[LayerNode, ...]:
    dropouts = {index for index, node in enumerate(nodes) if isinstance(node.layer, Dropout)}
    return tuple(x._replace(layer=x.layer.in_evaluation()) for x in without(nodes, dropouts))


def _is_plain(network: Network) -> bool:
    if network.size > _MOST_DENSE_WEIGHTS or network.multiplications > _MOST_PLAIN_MULTIPLICATIONS:
        return False
    is_chain = not any(isinstance(layer, Sum | Normalisation) for layer in network.layers)
    return is_chain and not (network.statistics or len(network.constants))


def _graph(module: nn.Module, model: Model, count: int) -> Graph:
    inputs = torch.zeros(count, *model.input_shape)
    watch = _CallRecorder(Graph(inputs, ModelVector(module, model.traits.statistics)))
    try:
        with watch:
            output = module(inputs)
    except Exception as error:
        raise watch.refusal or NotUnderstood(f"cannot be traced ({error})") from None
    if watch.refusal:  # the user's code has caught it
        raise watch.refusal
    watch.graph.finish(output)
    return watch.graph


class _CallRecorder(TorchFunctionMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.refusal: NotUnderstood | None = None

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self.graph.follow(func, args, kwargs or {})
        except NotUnderstood as refusal:
            self.refusal = self.refusal or NotUnderstood(f"{refusal}{_place_of_the_call()}")
            raise


def _place_of_the_call() -> str:
    """The last line that ran in a file which is neither PyTorch's nor ours."""
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("torch", "sim"):
            return f" ({Path(frame.f_code.co_filename).name}, line {line})"
        if frame.f_code is _graph.__code__:
            break
    return ""


def _python_state(module: nn.Module) -> object:
    """What a forward pass might change, and later depend on, without PyTorch knowing."""
    return [
        (name, key, value)
        for name, layer in module.named_modules()
        for key, value in vars(layer).items()
        if isinstance(value, int | float) and key != "training"
    ]
