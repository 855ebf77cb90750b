"""Refuse, before any run starts, a user's module that federated averaging cannot train."""

import torch
from torch import nn

from sim.errors import InputError
from sim.learning.weights import trainable

# Unlike most class counts, so that a transposed output does not pass by chance.
_TRIAL_BATCH = 3


def check_module(module: object, input_shape: tuple[int, ...], classes: int) -> None:
    """Raise InputError unless `module` is a stateless float32 map from inputs to logits."""
    if not isinstance(module, nn.Module):
        raise InputError(
            f"the model function must return a torch.nn.Module, not {type(module).__name__}"
        )
    _check_parameters(module)
    for name, layer in module.named_modules():
        if getattr(layer, "track_running_stats", False):
            raise InputError(
                f"the model's {type(layer).__name__} layer {name!r} keeps running statistics, "
                "which clients do not send: use GroupNorm or LayerNorm, or pass "
                "track_running_stats=False"
            )
    before = {name: buffer.clone() for name, buffer in module.named_buffers()}
    _check_output(module, input_shape, classes)
    for name, buffer in module.named_buffers():
        if name not in before or not torch.equal(buffer, before[name]):
            raise InputError(
                f"the model's buffer {name!r} changes in training, but clients send only "
                "parameters: use layers without state, such as GroupNorm or LayerNorm"
            )


def _check_parameters(module: nn.Module) -> None:
    parameters = trainable(module)
    if not parameters:
        raise InputError("the model has no trainable parameters")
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


def _check_output(module: nn.Module, input_shape: tuple[int, ...], classes: int) -> None:
    shape = (_TRIAL_BATCH, *input_shape)
    try:
        with torch.random.fork_rng(devices=[]):
            output = module.train()(torch.rand(shape))
    except Exception as error:
        raise InputError(
            f"the model fails on a batch of shape {shape}: {type(error).__name__}: {error}"
        ) from error
    found = tuple(output.shape) if isinstance(output, torch.Tensor) else type(output).__name__
    if found != (_TRIAL_BATCH, classes):
        raise InputError(
            f"the model must return one logit per class, of shape {(_TRIAL_BATCH, classes)} for a "
            f"batch of shape {shape}, but it returned {found}"
        )
    if not output.requires_grad:
        raise InputError("the model's output does not depend on its trainable parameters")
