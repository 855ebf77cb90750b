"""How long an engine takes on a model, roughly. The benchmark `estimates` checks these figures."""

import contextlib
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple, cast

from sim.global_generators import GlobalGenerators
from sim.learning.engine import network_of
from sim.learning.models import Model

_NANO = 1e-9
_TRIAL_BATCH = 3


class Pace(NamedTuple):
    """Seconds on one core."""

    training: float  # for each example
    evaluating: float
    step: float  # for each batch, whatever its size


def pace_of(model: Model, engine: str) -> Pace:
    if engine == "fused":
        return Pace(17e-6, 8e-6, 20e-6)
    return (_compiled if engine == "compiled" else _in_pytorch)(cast(Hashable, model))


@functools.lru_cache(maxsize=256)
def _compiled(model: Any) -> Pace:
    network = network_of(model)
    assert not isinstance(network, str)
    visited, product = network.with_a_gradient(), 0.025 * _NANO
    backward = sum(
        layer.multiplications * (layer.learns(network.size) + (sources[0] in visited))
        for layer, sources in network.nodes
    )
    if network.is_plain:  # it skips the outputs that have no gradient
        backward //= 2
    forward = product * network.multiplications + 0.5 * _NANO * network.activations
    share = len(visited) / len(network.nodes)
    training = forward + product * backward + 0.7 * _NANO * share * network.activations
    weights = network.size + len(network.constants)
    return Pace(training, forward, 20e-6 + weights * (0.3 if network.is_plain else 3) * _NANO)


@functools.lru_cache(maxsize=256)
def _in_pytorch(model: Any) -> Pace:
    """PyTorch counts the products of both passes, so frozen layers cost what they really do."""
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    from sim.learning.probing import made_up
    from sim.learning.torch_tuning import activation_bytes

    module = model.module().train()
    weights = sum(each.numel() for each in module.parameters())
    with GlobalGenerators(0).in_use(), torch.enable_grad(), contextlib.ExitStack() as restore:
        # Without oneDNN, a recurrent layer is made of plain products, which are counted.
        restore.callback(setattr, torch.backends.mkldnn, "enabled", torch.backends.mkldnn.enabled)
        torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
        inputs = made_up((_TRIAL_BATCH, *model.input_shape), model.traits.tokens)
        outputs = activation_bytes(module, inputs)
        try:
            with FlopCounterMode(display=False) as counter:
                logits = module(inputs)
                forward = counter.get_total_flops()
                logits.sum().backward()
            both = counter.get_total_flops()
        except Exception:  # as in a compiled module. Each weight is then taken to be used once.
            forward, both = (passes * 2 * weights * _TRIAL_BATCH for passes in (1, 3))
    flop, traffic = 0.018 * _NANO / _TRIAL_BATCH, 0.1 * _NANO * sum(outputs) / _TRIAL_BATCH
    step = 30e-6 * len(outputs) + (4 * weights + 6 * model.size) * _NANO
    return Pace(flop * both + 3 * traffic, flop * forward + traffic, step)
