"""From stored examples to what a model is handed, a batch at a time, so that no set is copied."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.learning.models import Model

Array = NDArray[Any]
# Without one, an engine divides bytes by 255 and takes floats as they are.
Conversion = Callable[[Array], Array]
_CHUNK = 2**22  # numbers


@dataclass(frozen=True)
class Standardise:
    """Each channel, or each feature of a vector, to mean 0 and deviation 1."""

    mean: Real  # of the inputs after bytes are divided by 255, shaped to broadcast over an example
    deviation: Real

    @classmethod
    def fit(cls, inputs: Array, examples: Indices) -> Self:
        axes = (0, *range(2, inputs.ndim))
        parts = np.array_split(examples, 1 + len(examples) * inputs[0].size // _CHUNK)
        count = len(examples) * inputs[0, 0].size

        def mean_of(measure: Conversion) -> Real:
            sums = (
                measure(in_unit_range(inputs[part])).sum(axes, float, keepdims=True)
                for part in parts
            )
            return sum(each[0] for each in sums) / count

        mean = mean_of(lambda batch: batch).astype(np.float32)
        deviation = np.sqrt(mean_of(lambda batch: np.square(batch - mean, dtype=float)))
        return cls(mean, np.where(deviation > 0, deviation, 1).astype(np.float32))

    def __call__(self, batch: Array) -> Array:
        return (in_unit_range(batch) - self.mean) / self.deviation


def conversion(
    normalise: str, model: Model, dataset: Dataset, training: Indices
) -> Conversion | None:
    """`training` is the examples that are not held out."""
    if tokens := model.traits.tokens:
        return lambda batch: batch.astype(tokens)
    return Standardise.fit(dataset.train_inputs, training) if normalise == "standard" else None


def in_unit_range(batch: Array) -> Real:
    return batch / np.float32(255) if batch.dtype == np.uint8 else batch
