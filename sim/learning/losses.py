"""The built-in values of `local_loss`. Each takes tensors, and returns the batch's mean loss.

Importing this module does not import torch, which the fused engine does without.
"""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sim.arrays import Real
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.values import Number
from sim.parts.traits import PartTraits

Tensor = Any


def summed_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """The task's own, over a batch: the cross-entropy of classes, or half the squared error."""
    from torch.nn import functional

    if targets.is_floating_point():
        return (outputs - targets).square().sum() / 2
    return functional.cross_entropy(outputs, targets, reduction="sum")


def mean_loss(outputs: Real, targets: NDArray[Any]) -> float:
    """The task's own again, as a mean over the examples, from arrays and in double precision."""
    exact = outputs.astype(np.float64)
    if targets.dtype.kind == "f":
        return float(np.square(exact - targets).sum(axis=1).mean() / 2)
    shifted = exact - outputs.max(axis=1, keepdims=True)
    losses = np.log(np.exp(shifted).sum(axis=1)) - shifted[np.arange(len(targets)), targets]
    return float(losses.mean())


@PartTraits(is_the_tasks_loss=lambda options, real_targets: True)
def standard(outputs: Tensor, targets: Tensor) -> Tensor:
    return summed_loss(outputs, targets) / len(targets)


def _needs_classes(run: RunFacts) -> Iterator[Conflict]:
    if run.data.real_targets:
        yield Conflict(
            ("local_loss", "task"),
            "local_loss = 'cross-entropy' needs classes, and task = 'regression' has real targets",
        )


def _same_as_standard(run: RunFacts) -> Iterator[str]:
    chosen, is_standard = run.parts["local_loss"], run.parts.traits("local_loss").is_the_tasks_loss
    if is_standard and is_standard(chosen.options, bool(run.data.real_targets)):
        yield f"{run.parts.words_for('local_loss')} has no effect: it is the task's standard loss"


@PartTraits(
    is_the_tasks_loss=lambda options, real_targets: not options["label_smoothing"],
    conflicts=_needs_classes,
    notes=_same_as_standard,
)
def cross_entropy(
    outputs: Tensor, targets: Tensor, *, label_smoothing: Annotated[Number, Field(ge=0, le=1)] = 0.0
) -> Tensor:
    from torch.nn import functional

    return functional.cross_entropy(outputs, targets, label_smoothing=label_smoothing)


@PartTraits(is_the_tasks_loss=lambda options, real_targets: real_targets, notes=_same_as_standard)
def squared(outputs: Tensor, targets: Tensor) -> Tensor:
    """Half the squared distance to the targets. A class stands for its one-hot row."""
    from torch.nn import functional

    if not targets.is_floating_point():
        targets = functional.one_hot(targets, outputs.shape[1]).to(outputs.dtype)
    return standard(outputs, targets)
