"""Refuse, before any run starts, a user's module that federated averaging cannot train."""

import numpy as np
import torch
from torch import nn

from sim.arrays import Real
from sim.errors import InputError
from sim.global_generators import GlobalGenerators
from sim.learning import outputs, probing
from sim.learning.frozen import frozen_signature, projections_of
from sim.learning.models import Model, Traits
from sim.learning.weights import trainable

# Unlike most class counts, so that a transposed output does not pass by chance.
_TRIAL_BATCH = 3


def check_module(
    module: object, input_shape: tuple[int, ...], classes: int, real_targets: bool = False
) -> tuple[Traits, dict[bool, outputs.Key]]:
    """Its traits, and which output has its logits in training (True) and in evaluation.

    Raises InputError unless `module` is a float32 map from inputs to logits. This spoils it, and
    draws from the global generators.
    """
    if not isinstance(module, nn.Module):
        raise InputError(
            f"the model function must return a torch.nn.Module, not {type(module).__name__}"
        )
    _check_parameters(module)
    _check_that_frozen_stays(module)
    shape = (_TRIAL_BATCH, *input_shape)
    before = {name: buffer.clone() for name, buffer in module.named_buffers()}
    projections = projections_of(module)
    with torch.enable_grad():
        probing.perturb_weights(module)
        tokens = probing.tokens_taken(module.train(), shape)
        inputs, others = (probing.made_up(shape, tokens) for _ in range(2))
        key, logits = _logits(module.train(), inputs.clone(), classes, real_targets)
        if not logits.requires_grad:
            raise InputError(
                "the model's output does not depend on its trainable parameters: look for detach "
                "or no_grad in forward"
            )
        statistics = _statistics(module, before)
        key_in_evaluation, evaluated = _logits(module.eval(), inputs.clone(), classes, real_targets)
        if evaluated.shape != logits.shape:
            raise InputError(
                f"the model gives {logits.shape[1]} logits in training, and {evaluated.shape[1]} "
                "in evaluation: return the same ones in both"
            )
        outputs.return_logits(module, keys := {True: key, False: key_in_evaluation})
        traits = Traits(
            statistics,
            tokens,
            probing.needs_pairs(module, inputs),
            probing.minds_order(module, inputs, others),
            logits.shape[1] - classes,
            frozen_signature(projections, statistics),
        )
    return traits, keys


def token_problem(model: Model, extremes: Real, whole: bool) -> str | None:
    """`extremes` is two examples: the least and the greatest value at each place of the inputs."""
    if model.traits.tokens == "int64" and not whole:
        return "the model takes integer tokens, but the inputs are not all whole numbers"
    try:
        with GlobalGenerators(0).in_use(), torch.no_grad():
            model.module().eval()(torch.from_numpy(np.array(extremes, model.traits.tokens)))
    except (IndexError, RuntimeError) as error:
        return (
            f"the inputs run from {extremes.min():g} to {extremes.max():g}, and the model cannot "
            f"look those up ({error}): an embedding of n rows takes the tokens 0 to n − 1"
        )
    return None


def _statistics(module: nn.Module, before: dict[str, torch.Tensor]) -> dict[str, tuple[int, ...]]:
    found = {}
    for name, buffer in module.named_buffers():
        start = before.get(name)
        layer = module.get_submodule(name.rpartition(".")[0])
        # A trial may leave a running mean as it was, or not reach its layer at all.
        tracked = layer.training and getattr(layer, "track_running_stats", False)
        if start is not None and torch.equal(buffer, start) and not tracked:
            continue
        if start is None or start.shape != buffer.shape or not start.isfinite().all():
            raise InputError(
                f"the model's buffer {name!r} changes in training, so it is averaged over the "
                "clients: it must have its shape, and finite values, from the start"
            )
        found[name] = tuple(buffer.shape)
    return found


def _check_parameters(module: nn.Module) -> None:
    parameters = trainable(module)
    if not parameters:
        raise InputError(
            "the model has no trainable parameters: leave requires_grad on for at least one"
        )
    for name, parameter in parameters.items():
        if nn.parameter.is_lazy(parameter):
            raise InputError(
                f"the model's parameter {name!r} has no shape yet: replace lazy layers by ones "
                "whose sizes follow from input_shape"
            )
        if parameter.dtype != torch.float32 or parameter.device.type != "cpu":
            raise InputError(
                f"the model's parameter {name!r} is {parameter.dtype} on {parameter.device}: "
                "build the model in float32 on the CPU, and the engine will move it"
            )


def _check_that_frozen_stays(module: nn.Module) -> None:
    as_built = trainable(module).keys()
    for mode in (False, True):
        if changed := as_built ^ trainable(module.train(mode)).keys():
            raise InputError(
                f"the model freezes or thaws its parameter {min(changed)!r} in train() or eval(), "
                "but the update must always have the same weights: set requires_grad in "
                "__init__, as it is to be in training, and leave it so"
            )


def _logits(
    module: nn.Module, inputs: torch.Tensor, classes: int, real_targets: bool
) -> tuple[outputs.Key, torch.Tensor]:
    try:
        output = module(inputs)
    except Exception as error:
        raise InputError(
            f"the model fails on a batch of shape {tuple(inputs.shape)}: {type(error).__name__}: "
            f"{error}. If it takes other inputs, wrap it: `class Mine(Net):` with "
            "`def forward(self, x): return super().forward(x.flatten(1))`, or whatever it takes"
        ) from error
    key = outputs.find_logits(output, len(inputs), classes, real_targets)
    return key, outputs.logits_in(output, key)
