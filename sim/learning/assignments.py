"""What an engine is handed for each client that it is to train."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real

Augment = Callable[[NDArray[Any]], NDArray[Any]]
# From a batch's outputs and targets, and what makes one tensor of the weights, to its mean loss.
Loss = Callable[[Any, Any, Callable[[], Any]], Any]


@dataclass(frozen=True, slots=True)
class Batch:
    examples: Indices  # of the training set
    augment: Augment | None = None  # called only when the batch is due, since its inputs are large

    def __len__(self) -> int:
        return len(self.examples)

    def inputs(self, stored: NDArray[Any]) -> NDArray[Any]:
        return self.augment(stored[self.examples]) if self.augment else stored[self.examples]


# For each client, its batches. They may differ in number and size.
Batches = Sequence[Iterable[Batch | Indices]] | Indices


class Assignment(NamedTuple):
    """One client's SGD."""

    start: Real  # the weights, and then the running statistics
    batches: list[Batch]
    seed: int  # for dropout and the like
    correction: Real | None  # (d,), added to each gradient


def assignments(
    weights: Real, batches: Batches, seeds: Sequence[int], correction: Real | None
) -> list[Assignment]:
    """From the arguments of `Engine.train`."""
    starts = [weights] * len(batches) if weights.ndim == 1 else weights
    return [
        Assignment(
            start,
            [x if isinstance(x, Batch) else Batch(np.asarray(x)) for x in own],
            seed,
            correction,
        )
        for start, own, seed in zip(starts, batches, seeds, strict=True)
    ]
