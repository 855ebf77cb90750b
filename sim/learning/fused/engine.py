"""The fused engine: SGD around the kernel, one client per thread."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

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
from sim.learning.threads import map_in_threads

if TYPE_CHECKING:
    from sim.data.dataset import Dataset

_THREAD = threading.local()


class FusedEngine:
    """Trains the paper's CNN on 1 x 28 x 28 images in ten classes, without PyTorch."""

    def __init__(self, dataset: Dataset, threads: int = 1) -> None:
        self.threads = threads
        self._train_inputs = _flat_view(dataset.train_inputs)
        self._test_inputs = _flat_view(dataset.test_inputs)
        self._labels = dataset.train_labels
        self._train_size, self._test_size = len(dataset.train_inputs), len(dataset.test_inputs)

    def train(
        self,
        weights: NDArray[np.float32],
        batches: NDArray[np.int64],
        learning_rate: float,
        seeds: Sequence[int],
    ) -> NDArray[np.float32]:
        batches = np.array(batches, np.int64, order="C")
        # The kernel reads memory unchecked.
        if batches.size and not 0 <= batches.min() <= batches.max() < self._train_size:
            raise IndexError(f"a batch points outside the {self._train_size} training images")
        updates = np.full((len(batches), len(weights)), np.nan, np.float32)

        def train_client(client: int) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                updates[client] = self._descend(weights, batches[client], learning_rate) - weights

        # Pooling can drop a NaN, which would make a diverged model look healthy.
        if np.isfinite(weights).all():
            map_in_threads(train_client, range(len(batches)), self.threads)
        return updates

    def _descend(
        self, weights: NDArray[np.float32], steps: NDArray[np.int64], learning_rate: float
    ) -> NDArray[np.float32]:
        local = pack(weights)
        for batch in steps:
            gradient = allocate(WEIGHTS)
            network.add_gradient(
                local, self._train_inputs, batch, self._labels[batch], *_workspace(), gradient
            )
            step = np.float32(learning_rate / len(batch)) * gradient.view(np.float32)
            local.view(np.float32)[:] -= step
        return flatten(local)

    def logits(self, weights: NDArray[np.float32]) -> NDArray[np.float32]:
        logits = np.full((self._test_size, CLASSES), np.nan, np.float32)
        packed = pack(weights)

        def evaluate(indices: NDArray[np.int64]) -> None:
            network.write_logits(packed, self._test_inputs, indices, *_workspace(), logits)

        if np.isfinite(weights).all():
            shares = np.array_split(np.arange(self._test_size), self.threads)
            map_in_threads(evaluate, shares, self.threads)
        return logits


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
