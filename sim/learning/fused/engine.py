"""The fused engine: SGD around the kernel, one client per thread."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices
from sim.learning.fused import network
from sim.learning.fused.layout import (
    CLASSES,
    GROUP,
    IMAGE,
    SCRATCH,
    SIDE,
    WEIGHTS,
    allocate,
    flatten,
    pack,
)
from sim.learning.inputs import Conversion
from sim.learning.sgd import Batches, Sgd
from sim.learning.threads import map_in_threads

if TYPE_CHECKING:
    from sim.data.dataset import Dataset

_THREAD = threading.local()
_EVALUATION_BATCH = 500


class FusedEngine:
    """Trains the paper's CNN on 1 x 28 x 28 images in ten classes, without PyTorch."""

    def __init__(
        self,
        dataset: Dataset,
        threads: int = 1,
        sgd: Sgd | None = None,
        convert: Conversion | None = None,
    ) -> None:
        self.threads = threads
        self._dataset, self._sgd, self._convert = dataset, sgd or Sgd(), convert

    def train(
        self,
        weights: NDArray[np.float32],
        batches: Batches,
        learning_rate: float,
        seeds: Sequence[int],
    ) -> NDArray[np.float32]:
        updates = np.full((len(batches), len(weights)), np.nan, np.float32)

        def train_client(client: int) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                updates[client] = self._descend(weights, batches[client], learning_rate) - weights

        # Pooling can drop a NaN, which would make a diverged model look healthy.
        if np.isfinite(weights).all():
            map_in_threads(train_client, range(len(batches)), self.threads)
        return updates

    def _descend(
        self, weights: NDArray[np.float32], steps: Iterable[Indices], learning_rate: float
    ) -> NDArray[np.float32]:
        local = pack(weights)
        moving = local.view(np.float32)
        start, velocity = moving.copy(), None
        for batch in steps:
            images, indices = self._read(self._dataset.train_inputs, batch)
            labels, gradient = self._dataset.train_labels[batch], allocate(WEIGHTS)
            network.add_gradient(local, images, indices, labels, *_workspace(), gradient)
            step = np.float32(learning_rate / len(batch)) * gradient.view(np.float32)
            velocity = self._sgd.descend(moving, step, learning_rate, start, velocity)
        return flatten(local)

    def logits(
        self, weights: NDArray[np.float32], held_out: Indices | None = None
    ) -> NDArray[np.float32]:
        inputs, _, examples = self._dataset.evaluated(held_out)
        logits = np.full((len(examples), CLASSES), np.nan, np.float32)
        packed = pack(weights)

        def evaluate(first: int) -> None:
            rows = slice(first, first + _EVALUATION_BATCH)
            images, indices = self._read(inputs, examples[rows])
            network.write_logits(packed, images, indices, *_workspace(), logits[rows])

        if np.isfinite(weights).all():
            map_in_threads(evaluate, range(0, len(examples), _EVALUATION_BATCH), self.threads)
        return logits

    def _read(self, inputs: NDArray[Any], batch: Indices) -> tuple[NDArray[Any], Indices]:
        """The images that the kernel reads, and where the batch is among them."""
        # The kernel reads memory unchecked.
        if not 0 <= batch.min() <= batch.max() < len(inputs):
            raise IndexError(f"a batch points outside the {len(inputs)} images")
        if self._convert:
            return _flat_view(self._convert(inputs[batch])), np.arange(len(batch), dtype=np.int64)
        return _flat_view(inputs), np.array(batch, np.int64)


def _workspace() -> tuple[NDArray[np.void], NDArray[np.void]]:
    """Return this thread's scratch memory. Touching fresh pages for every client is slow."""
    if not hasattr(_THREAD, "workspace"):
        _THREAD.workspace = allocate(SCRATCH), allocate(IMAGE, GROUP)
    return _THREAD.workspace


def _flat_view(images: NDArray[Any]) -> NDArray[Any]:
    """View images as one read-only row, so that the kernel compiles once for each type of pixel."""
    if images.shape[1:] != (1, SIDE, SIDE) or images.dtype not in (np.uint8, np.float32):
        raise ValueError(f"the fused kernel cannot read {images.dtype} images of {images.shape}")
    view = np.asarray(images).reshape(-1)
    view.flags.writeable = False
    return view
