"""What a module takes and how it treats a batch, found by trial on made-up inputs."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from sim.learning.models import Tokens
from sim.learning.weights import trainable
from sim.parts.memory import Memory, digest

_LOOKUPS = (nn.functional.embedding, nn.functional.embedding_bag, nn.functional.one_hot)


def made_up(shape: tuple[int, ...], tokens: Tokens) -> torch.Tensor:
    """Any vocabulary has the tokens 0 and 1."""
    return torch.randint(2, shape, dtype=getattr(torch, tokens)) if tokens else torch.rand(shape)


def perturb_weights(module: nn.Module, deviation: float = 0.01) -> None:
    """A layer that starts at zero would hide all that comes before it."""
    with torch.no_grad():
        for parameter in trainable(module).values():
            parameter.add_(torch.randn_like(parameter), alpha=deviation)


def tokens_taken(module: nn.Module, shape: tuple[int, ...]) -> Tokens:
    """The type in which a module wants the tokens that it looks up, if it looks up its inputs.

    Having an embedding shows nothing, since that may be of positions or of scaled pixels.
    """
    integers = torch.zeros(shape, dtype=torch.int64)
    if _fails(lambda: module(torch.rand(shape))) and not _fails(lambda: module(integers)):
        return "int64"
    twos, threes = (_Lookups.of(module, torch.full(shape, value)) for value in (2.0, 3.0))
    pairs = zip(twos, threes, strict=False)
    follows = any(a.shape == b.shape and (b - a == 1).any() for a, b in pairs)
    return "float32" if follows else None


def needs_pairs(module: nn.Module, inputs: torch.Tensor) -> bool:
    """Whether it cannot train on one example, as when BatchNorm then has one value to go by."""
    return _fails(lambda: module.train()(inputs[:1].clone()))


def minds_order(module: nn.Module, inputs: torch.Tensor, others: torch.Tensor) -> bool:
    """Whether an example's output, in evaluation, depends on its neighbours or on chance."""
    others[1] = inputs[1]
    with torch.no_grad():
        first, second = (module.eval()(batch.clone())[1] for batch in (inputs, others))
    return bool((first - second).norm() > 1e-5 * first.norm())


def has_gradient_hooks(module: nn.Module) -> bool:
    """No trial shows these for sure: one that clips may not act until late in a run."""
    return any(x._backward_hooks or x._backward_pre_hooks for x in module.modules()) or any(
        x._backward_hooks or x._post_accumulate_grad_hooks for x in module.parameters()
    )


def attributes_of(module: nn.Module) -> Memory:
    """Without tensors, which a forward pass often keeps only to show them, and PyTorch's own."""
    usual = vars(nn.Module())
    return {
        ".".join(filter(None, ("self", path, name))): digest(value)
        for path, layer in module.named_modules()
        if not type(layer).__module__.startswith("torch.")
        for name, value in vars(layer).items()
        if name not in usual and not isinstance(value, torch.Tensor)
    }


def name_of(function: Any) -> str:
    """The same for a function, its method and its in-place form."""
    return getattr(function, "__name__", repr(function)).strip("_")


def _fails(action: Callable[[], object]) -> bool:
    try:
        action()
    except Exception:
        return True
    return False


class _Lookups(TorchFunctionMode):
    indices: list[torch.Tensor]

    @classmethod
    def of(cls, module: nn.Module, inputs: torch.Tensor) -> list[torch.Tensor]:
        watch = cls()
        watch.indices = []
        with contextlib.suppress(Exception), watch:  # its vocabulary may end before the inputs
            module(inputs)
        return watch.indices

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _LOOKUPS:
            self.indices += args[:1]
        return func(*args, **kwargs or {})
