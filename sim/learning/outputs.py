"""Finding the logits in what a module returns, and telling them from probabilities."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from sim.errors import InputError
from sim.learning.probing import perturb_weights

Key = int | str | None  # of one among several outputs; None if the output is the logits itself
_ALONE = ""  # the key of an output that is the only one, but lacks the axis of a single target
_WRAPPER = (
    "wrap it: `class Mine(Net):` with `def forward(self, x): return super().forward(x)[0]`, or "
    "whatever picks the right part of its output"
)
_TRIALS = 8  # a few small logits may all be from 0 to 1 by chance


def find_logits(output: object, batch: int, classes: int, real_targets: bool) -> Key:
    """Of several that fit, the one that is most like a classifier's result. Raises InputError.

    With `real_targets`, `classes` is their number, and there may be no output to spare.
    """
    entries = _entries(output)
    fitting = {
        key: x
        for key, each in entries.items()
        if isinstance(each, torch.Tensor) and (x := _in_rows(each)).is_floating_point()
        if x.ndim == 2 and len(x) == batch
        if x.shape[1] == classes or (x.shape[1] > classes and not real_targets)
    }
    if not fitting:
        shown = (
            tuple(x.shape) if torch.is_tensor(x) else type(x).__name__ for x in entries.values()
        )
        wanted = "one number per target" if real_targets else "one logit per class"
        raise InputError(
            f"the model must return {wanted}, of shape {(batch, classes)} for a batch "
            f"of {batch}, but it returned {' and '.join(map(str, shown)) or 'nothing'}. Give its "
            f"last layer {classes} output{'s' * (classes > 1)}, or {_WRAPPER}"
        )

    def merit(key: Key) -> tuple[int, ...]:
        x = fitting[key]
        return x.requires_grad, x.shape[1] == classes, not _sums_to_one(x), _weights_behind(x)

    return max(reversed(fitting), key=merit)


def logits_in(output: object, key: Key) -> torch.Tensor:
    return _in_rows(output if isinstance(output, torch.Tensor) else _entries(output)[key])


def _in_rows(output: torch.Tensor) -> torch.Tensor:
    """(batch,) as (batch, 1). A loss would otherwise broadcast it against the targets."""
    return output.reshape(-1, 1) if output.ndim < 2 else output


def return_logits(module: nn.Module, keys: Mapping[bool, Key]) -> None:
    """`keys` is by `module.training`. Unlike a wrapper, a hook keeps the buffers' names."""
    if all(key is None for key in keys.values()):
        return
    if isinstance(module, torch.jit.ScriptModule):
        raise InputError(f"the model has several outputs: before torch.jit.script, {_WRAPPER}")
    module.register_forward_hook(lambda own, _, output: logits_in(output, keys[own.training]))


def notes_on_outputs(key: Key, spare: int, classes: int) -> Iterator[str]:
    """In words that follow the model's name."""
    if key not in (None, _ALONE, "logits"):
        yield f"has several outputs, and [{key!r}] is taken as its logits. For another, {_WRAPPER}"
    if spare:
        yield (
            f"gives {classes + spare} logits for {classes} classes. All of them count in the loss "
            "and the accuracy, and the spare ones are never the right answer"
        )


def notes_on_probabilities(module: nn.Module, inputs: torch.Tensor) -> Iterator[str]:
    """Likewise. This spoils the module's weights."""
    if layer := _squashing(module.train(), inputs):
        effect = "learns far more slowly"
    elif layer := _squashing(module.eval(), inputs):
        effect = "reports a wrong test loss"
    else:
        return
    yield (
        f"gives probabilities, as after a {layer}. The loss applies a softmax of its own to them, "
        f"so the run {effect}: remove the last nn.{layer.title()} or {layer}(), and return logits"
    )


def _squashing(module: nn.Module, inputs: torch.Tensor) -> str | None:
    """What keeps the outputs from 0 to 1 however large the weights grow, if anything does."""
    seen = []
    with torch.no_grad():
        for _ in range(_TRIALS):
            seen.append(outputs := module(inputs.clone()))
            if ((outputs < 0) | (outputs > 1)).any():
                return None
            perturb_weights(module, 0.3)
    rows = torch.cat(seen)
    rows = rows[rows.isfinite().all(dim=1)]
    return None if not rows.any() else "softmax" if _sums_to_one(rows) else "sigmoid"


def _entries(output: Any) -> dict[Key, Any]:
    if isinstance(output, torch.Tensor):
        return {_ALONE if output.ndim == 1 else None: output}
    if getattr(output, "logits", None) is not None:
        return {"logits": output.logits}
    if isinstance(output, tuple | list):
        return {index: each for index, each in enumerate(output)}  # noqa: C416
    named = output if isinstance(output, Mapping) else getattr(output, "__dict__", {None: output})
    return {"logits": named["logits"]} if "logits" in named else dict(named)


def _sums_to_one(rows: torch.Tensor) -> bool:
    return bool((rows >= 0).all() and ((rows.sum(dim=1) - 1).abs() < 1e-2).all())


def _weights_behind(output: torch.Tensor) -> int:
    """How many parameters it depends on: a main head has more than an auxiliary one."""
    seen: set[Any] = set()
    waiting: list[Any] = [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) and node not in seen:
            seen.add(node)
            waiting += (before for before, _ in node.next_functions)
    return sum(hasattr(node, "variable") for node in seen)
