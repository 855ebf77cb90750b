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
            plain = nn.Module.__call__, self.untouched.train(mode), inputs[-size:]
            fast = forward, self.changed.train(mode), inputs[-piece:]
            expected, found = (_run(*way, shared, training, seed) for way in (plain, fast))
            if not (expected and found):
                return not expected  # then the plain way is no better
            if expected.noisy and found.noisy and not same_noise:
                return not mode or trial(seed, False)
            return expected.noisy == found.noisy and _close(found, expected)

        with reproducible(torch.device("cpu")):
            return any(trial(seed, training) for seed in range(_TRIALS))


def _run(
    forward: Forward, module: nn.Module, inputs: torch.Tensor, last: int, learns: bool, seed: int
) -> _Pass | None:
    """For the `last` examples. None if the module cannot take the batch."""
    module.zero_grad()
    generators, watch = GlobalGenerators(seed), _WithoutDropout()
    try:
        with generators.in_use(), torch.set_grad_enabled(learns):
            with watch:
                outputs = forward(module, inputs.clone())
            outputs = outputs.unflatten(0, (len(inputs),))[-last:, :]
            if learns:
                labels = torch.arange(last) % outputs.shape[1]
                nn.functional.cross_entropy(outputs, labels).backward()
    except Exception:
        return None
    slopes = (x.grad for x in trainable(module).values())
    gradients = [torch.zeros(()) if x is None else x.to_dense() for x in slopes]
    return _Pass(outputs.detach(), gradients, watch.saw_halves or bool(generators.moved()))


def _close(found: _Pass, expected: _Pass) -> bool:
    def norm(x: torch.Tensor) -> float:
        return float(x.nan_to_num(0, 0, 0).norm())

    floor = 0.01 * max(map(norm, expected.gradients))  # for a gradient whose terms cancel
    slopes = zip(found.gradients, expected.gradients, strict=True)
    return (
        torch.equal(found.outputs.isfinite(), expected.outputs.isfinite())
        and norm(found.outputs - expected.outputs) <= _OUTPUT_TOLERANCE * norm(expected.outputs)
        and all(norm(a - b) <= _GRADIENT_TOLERANCE * (norm(b) + floor) for a, b in slopes)
    )


class _WithoutDropout(TorchFunctionMode):
    """A mask depends on the batch's size and layout. A factor stands in, so that it still shows."""

    saw_halves = False

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if name_of(func).startswith("dropout"):
            inputs, share, training, *_ = *args, *kwargs.values()
            return inputs * (1 + share) if training else inputs
        result = func(*args, **kwargs)
        self.saw_halves |= torch.is_tensor(result) and result.dtype in (torch.half, torch.bfloat16)
        return result
