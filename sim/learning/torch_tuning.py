"""Ways to run a PyTorch module faster that leave its mathematics alone.

Which of them apply is found by trial on made-up inputs, never by timing, so every process makes
the same choices.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from sim.global_generators import GlobalGenerators, current_states, same_state
from sim.learning.probing import made_up, perturb_weights
from sim.learning.torch_channels_last import WithChannelsLast

# A micro-batch's largest activation is kept to this size, so that it stays in the CPU's caches.
_ACTIVATION_BYTES = 4 * 2**20
_SMALLEST_MICRO_BATCH = 16
_TRIAL_BATCH = 4


@dataclass(frozen=True)
class TorchShortcuts:
    """What a module allows."""

    channels_last: bool
    micro_batch: int | None  # None when the inputs of a batch affect each other
    draws_random_numbers: bool
    cut_back: bool = False  # a shortcut changed its results. Its layers then keep their order.
    fine_statistics: bool = False  # its BatchNorm has channels last, and so needs our sums

    def forward(self, module: nn.Module, inputs: torch.Tensor) -> Any:
        with WithChannelsLast() if self.fine_statistics else contextlib.nullcontext():
            return module(self.laid_out(inputs))

    def laid_out(self, inputs: torch.Tensor) -> torch.Tensor:
        return (
            inputs.contiguous(memory_format=torch.channels_last) if self.channels_last else inputs
        )


def pool_before_relu(module: nn.Module) -> bool:
    """Swap each ReLU with the max pooling after it, and tell whether there was any.

    They commute, and ReLU then has less to do.
    """
    swapped = False
    for layers in list(module.modules()):
        if type(layers) is not nn.Sequential:
            continue
        for index in range(1, len(layers) - 1):
            before, relu, pool = layers[index - 1], layers[index], layers[index + 1]
            if type(relu) is not nn.ReLU or type(pool) is not nn.MaxPool2d:
                continue
            # An in-place ReLU may be changing a tensor that is also used elsewhere.
            private = not relu.inplace or type(before) is nn.Conv2d
            if private and not (_has_hooks(relu) or _has_hooks(pool)):
                layers[index], layers[index + 1] = pool, relu
                swapped = True
    return swapped


def _has_hooks(layer: nn.Module) -> bool:
    return bool(layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks)


def find_tuning(
    module: nn.Module,
    input_shape: tuple[int, ...],
    integers: bool = False,
    fine_statistics: bool = False,
) -> TorchShortcuts:
    """Try out a module on the CPU. This spoils its weights."""
    with GlobalGenerators(0).in_use():
        inputs = made_up((_TRIAL_BATCH, *input_shape), "int64" if integers else None)
        perturb_weights(module)
        states = current_states()
        module.eval()(inputs.clone())
        module.train()(inputs.clone())
        random = not same_state(states, current_states())
        micro_batch = _micro_batch(module, inputs) if _is_separable(module, inputs) else None
        tracks = any(x.training and getattr(x, "track_running_stats", 0) for x in module.modules())
        last = (fine_statistics or not tracks) and _takes_channels_last(module, inputs)
        return TorchShortcuts(last, micro_batch, random, fine_statistics=last and tracks)


def _is_separable(module: nn.Module, inputs: torch.Tensor) -> bool:
    """Tell whether an input's output is the same whatever else is in its batch."""
    if any(isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in module.modules()):
        return False
    outputs = []
    for count in (len(inputs), 1):
        try:
            with GlobalGenerators(0).in_use():
                outputs.append(module(inputs[:count].clone()).detach()[:1])
        except (RuntimeError, ValueError, IndexError):
            return False
    whole, alone = outputs
    return whole.shape == alone.shape and bool((whole - alone).norm() <= 1e-5 * whole.norm())


def _micro_batch(module: nn.Module, inputs: torch.Tensor) -> int:
    largest = max(activation_bytes(module, inputs))
    return max(_SMALLEST_MICRO_BATCH, _ACTIVATION_BYTES * len(inputs) // largest)


def activation_bytes(module: nn.Module, inputs: torch.Tensor) -> list[int]:
    """Of the inputs, and of each layer's output."""
    sizes = [inputs.nbytes]

    def note(_: nn.Module, __: object, output: object) -> None:
        if isinstance(output, torch.Tensor):
            sizes.append(output.nbytes)

    with contextlib.ExitStack() as hooks:
        for layer in module.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # It takes no hooks.
                hooks.enter_context(layer.register_forward_hook(note))
        module(inputs.clone())
    return sizes


def _takes_channels_last(module: nn.Module, inputs: torch.Tensor) -> bool:
    """Tell whether the module convolves, and survives the layout: `Tensor.view` does not."""
    layers = [layer for layer in module.modules() if isinstance(layer, nn.Conv2d)]
    if inputs.ndim != 4 or not layers or any(map(_overruns, layers)):
        return False
    try:
        to_channels_last(module)
        module(inputs.clone(memory_format=torch.channels_last)).sum().backward()
    except RuntimeError:
        return False
    return True


def _overruns(layer: nn.Conv2d) -> bool:
    """PyTorch 2.14 corrupts the heap in the backward pass of such a layer, with channels last."""
    lanes = 16 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 8
    return layer.kernel_size == (1, 1) and layer.stride != (1, 1) and layer.in_channels < lanes


def to_channels_last(module: nn.Module) -> None:
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d):
            layer.to(memory_format=torch.channels_last)
