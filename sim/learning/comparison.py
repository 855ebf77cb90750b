"""Whether a faster way to run a user's module gives what the untouched module gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from sim.global_generators import GlobalGenerators
from sim.learning.devices import reproducible
from sim.learning.models import Model
from sim.learning.probing import made_up, name_of, perturb_weights
from sim.learning.weights import trainable

Forward = Callable[[nn.Module, torch.Tensor], torch.Tensor]
_OUTPUT_TOLERANCE = 1e-3
# Rounding can tip a near-tie in ReLU, which moves a gradient. A fault shows in every trial.
_GRADIENT_TOLERANCE, _TRIALS = 0.05, 3
_DRAWS = 20


class _Pass(NamedTuple):
    outputs: torch.Tensor
    gradients: list[torch.Tensor]
    noisy: bool  # it drew random numbers, dropout aside, or it rounded to half precision


class Comparison:
    """Two copies of a module. The caller applies its shortcuts to `changed`."""

    def __init__(self, model: Model) -> None:
        self._shape, self._tokens = model.input_shape, model.traits.tokens
        self.untouched, self.changed = model.module(), model.module()
        for module in (self.untouched, self.changed):
            with GlobalGenerators(0).in_use():
                perturb_weights(module)

    def agree(
        self,
        size: int,
        piece: int,
        *,
        training: bool,
        forward: Forward = nn.Module.__call__,
        same_noise: bool = False,
    ) -> bool:
        """In the outputs for the examples that they share, and in training in their gradients.

        The untouched module gets a batch of `size`, and the changed one, through `forward`, a batch
        of `piece`. If both are noisy, without the `same_noise`, evaluation mode stands in.
        """
        shared = min(size, piece)

        def trial(seed: int, mode: bool) -> bool:
            with GlobalGenerators(seed).in_use():
                inputs = made_up((max(size, piece), *self._shape), self._tokens)
            expected = _run(self.untouched.train(mode), inputs[-size:], shared, training, seed)
            found = _run(self.changed.train(mode), inputs[-piece:], shared, training, seed, forward)
            if not (expected and found):
                return not expected  # then the plain way is no better
            if expected.noisy and found.noisy and not same_noise:
                if mode and piece < size and self._draws_once_for_a_batch(inputs[0]):
                    return False
                return not mode or trial(seed, False)
            return expected.noisy == found.noisy and _close(found, expected)

        with reproducible(torch.device("cpu")):
            return any(trial(seed, training) for seed in range(_TRIALS))

    def _draws_once_for_a_batch(self, example: torch.Tensor) -> bool:
        """As stochastic depth may. Each piece of a batch would then get a draw of its own."""
        alike, seen = torch.stack([example] * 4), []
        for seed in range(_DRAWS):
            found = _run(self.untouched.train(), alike, len(alike), False, seed)
            if not (found and _near(found.outputs, found.outputs[:1].expand_as(found.outputs))):
                return False
            seen.append(found.outputs)
        return not all(_near(each, seen[0]) for each in seen)


def _run(
    module: nn.Module,
    inputs: torch.Tensor,
    last: int,
    learns: bool,
    seed: int,
    forward: Forward = nn.Module.__call__,
) -> _Pass | None:
    """For the `last` examples. None if the module cannot take the batch."""
    module.zero_grad()
    generators, watch = GlobalGenerators(seed), _WithoutDropout()
    try:
        with generators.in_use(), torch.set_grad_enabled(learns):
            with watch:
                outputs = forward(module, inputs.clone())
            outputs = outputs.unflatten(0, (len(inputs),))[-last:, :]
            if learns and outputs.shape[1] == 1:  # a real target, whose softmax has no gradient
                outputs.square().mean().backward()
            elif learns:
                labels = torch.arange(last) % outputs.shape[1]
                nn.functional.cross_entropy(outputs, labels).backward()
    except Exception:
        return None
    slopes = (x.grad for x in trainable(module).values())
    gradients = [torch.zeros(()) if x is None else x.to_dense() for x in slopes]
    return _Pass(outputs.detach(), gradients, watch.saw_halves or bool(generators.moved()))


def _close(found: _Pass, expected: _Pass) -> bool:
    floor = 0.01 * max(map(_norm, expected.gradients))  # for a gradient whose terms cancel
    slopes = zip(found.gradients, expected.gradients, strict=True)
    return _near(found.outputs, expected.outputs) and all(
        _norm(a - b) <= _GRADIENT_TOLERANCE * (_norm(b) + floor) for a, b in slopes
    )


def _near(found: torch.Tensor, expected: torch.Tensor) -> bool:
    alike = torch.equal(found.isfinite(), expected.isfinite())
    return alike and _norm(found - expected) <= _OUTPUT_TOLERANCE * _norm(expected)


def _norm(tensor: torch.Tensor) -> float:
    return float(tensor.nan_to_num(0, 0, 0).norm())


class _WithoutDropout(TorchFunctionMode):
    """A mask depends on the batch's size and layout. A factor stands in, so that it still shows."""

    saw_halves = False

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if name_of(func).startswith("dropout") and len(args) + len(kwargs) >= 3:
            inputs, share, training = [*args, *kwargs.values()][:3]
            return inputs * (1 + share) if training else inputs
        result = func(*args, **kwargs)
        self.saw_halves |= torch.is_tensor(result) and result.dtype in (torch.half, torch.bfloat16)
        return result
