"""What the engines of machine code share: threads, and reading the data in place."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.learning.assignments import Assignment, Batch, Batches, assignments
from sim.learning.batch_sizes import EVALUATION_BATCH
from sim.learning.inputs import Conversion
from sim.learning.sgd import Sgd
from sim.learning.threads import map_in_threads

if TYPE_CHECKING:
    from sim.data.dataset import Dataset


class KernelEngine:
    """Each client, and each part of an evaluation, runs whole on one thread."""

    is_thread_safe = True

    def __init__(
        self,
        dataset: Dataset,
        threads: int = 1,
        sgd: Sgd | None = None,
        convert: Conversion | None = None,
    ) -> None:
        self.threads = threads
        self._dataset, self._sgd, self._convert = dataset, sgd or Sgd(), convert
        self._outputs = dataset.outputs

    def train(
        self,
        weights: Real,
        batches: Batches,
        learning_rate: float,
        seeds: Sequence[int],
        correction: Real | None = None,
    ) -> Real:
        updates = np.empty((len(batches), weights.shape[-1]), np.float32)
        work = assignments(weights, batches, seeds, correction)
        common = self._pack(weights) if weights.ndim == 1 else None

        def train_client(client: int) -> None:
            own = work[client]
            _check_bounds(self._dataset.train_inputs, [each.examples for each in own.batches])
            packed = self._pack(own.start) if common is None else common
            with np.errstate(over="ignore", invalid="ignore"):
                updates[client] = self._descend(packed, own, learning_rate)

        # A kernel may skip or drop a NaN, which would make a diverged model look healthy.
        if not np.isfinite(weights).all():
            return np.full_like(updates, np.nan)
        map_in_threads(train_client, range(len(batches)), self.threads)
        return updates

    def gradient(self, weights: Real, batch: Batch, seed: int) -> Real:
        _check_bounds(self._dataset.train_inputs, [batch.examples])
        if not np.isfinite(weights).all():
            return np.full_like(weights, np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._gradient(self._pack(weights), batch, seed)

    def logits(self, weights: Real, held_out: Indices | None = None) -> Real:
        inputs, _, examples = self._dataset.evaluated(held_out)
        logits = np.full((len(examples), self._outputs), np.nan, np.float32)
        packed = self._pack(weights)
        _check_bounds(inputs, [examples])

        def evaluate(first: int) -> None:
            rows = slice(first, first + EVALUATION_BATCH)
            self._write_logits(packed, *self._read(inputs, Batch(examples[rows])), logits[rows])

        if np.isfinite(weights).all():
            map_in_threads(evaluate, range(0, len(examples), EVALUATION_BATCH), self.threads)
        return logits

    def as_the_module_gives(self, logits: Real) -> Real:
        return logits

    def changed_attributes(self) -> dict[str, str]:
        return {}  # no module runs

    def _pack(self, weights: Real) -> Any:
        """The weights as the kernel wants them."""
        raise NotImplementedError

    def _descend(self, start: Any, work: Assignment, rate: float) -> Real:
        """One client's update. `start` is packed, and must stay as it is."""
        raise NotImplementedError

    def _gradient(self, packed: Any, batch: Batch, seed: int) -> Real:
        raise NotImplementedError

    def _write_logits(
        self, packed: Any, inputs: NDArray[Any], indices: Indices, logits: Real
    ) -> None:
        raise NotImplementedError

    def _read(self, inputs: NDArray[Any], batch: Batch) -> tuple[NDArray[Any], Indices]:
        """The examples that the kernel reads, and where the batch is among them."""
        if not (self._convert or batch.augment):
            return inputs, np.array(batch.examples, np.int64)
        taken = batch.inputs(inputs)
        taken = self._convert(taken) if self._convert else taken
        return _readable(taken), np.arange(len(batch), dtype=np.int64)


def _check_bounds(inputs: NDArray[Any], batches: list[Indices]) -> None:
    """Kernels read memory unchecked."""
    indices = np.concatenate([np.zeros(1, np.int64), *batches])
    if not 0 <= indices.min() <= indices.max() < len(_readable(inputs)):
        raise IndexError(f"a batch points outside the {len(inputs)} examples")


def _readable(inputs: NDArray[Any]) -> NDArray[Any]:
    if inputs.dtype not in (np.uint8, np.float32) or not inputs.flags.c_contiguous:
        raise ValueError(f"a kernel reads contiguous bytes or float32, not these {inputs.dtype}")
    return inputs
