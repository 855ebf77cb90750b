"""The fused engine: SGD around the kernel, one client per thread."""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.learning.assignments import Assignment, Batch
from sim.learning.fused import network
from sim.learning.fused.layout import GROUP, IMAGE, SCRATCH, SIDE, WEIGHTS, allocate, flatten, pack
from sim.learning.kernel_engine import KernelEngine

_THREAD = threading.local()


class FusedEngine(KernelEngine):
    """Trains the paper's CNN on 1 x 28 x 28 images in ten classes, without PyTorch."""

    name = "fused"

    def _pack(self, weights: Real) -> NDArray[np.void]:
        return pack(weights)

    def _descend(self, start: Any, work: Assignment, rate: float) -> Real:
        local, origin, velocity = allocate(WEIGHTS), start.view(np.float32), None
        moving = local.view(np.float32)
        moving[:] = origin
        extra = None if work.correction is None else pack(rate * work.correction).view(np.float32)
        for batch in work.batches:
            step = np.float32(rate / len(batch)) * self._summed(local, batch).view(np.float32)
            if extra is not None:
                step += extra
            velocity = self._sgd.descend(moving, step, rate, origin, velocity)
        moving -= origin
        return flatten(local)

    def _gradient(self, packed: Any, batch: Batch, seed: int) -> Real:
        return flatten(self._summed(packed, batch)) / np.float32(len(batch))

    def _summed(self, packed: Any, batch: Batch) -> NDArray[np.void]:
        """The gradient of the batch's summed loss."""
        images, indices = self._read(self._dataset.train_inputs, batch)
        labels, gradient = self._dataset.train_labels[batch.examples], allocate(WEIGHTS)
        network.add_gradient(packed, _flat_view(images), indices, labels, *_workspace(), gradient)
        return gradient

    def _write_logits(
        self, packed: Any, inputs: NDArray[Any], indices: Indices, logits: Real
    ) -> None:
        network.write_logits(packed, _flat_view(inputs), indices, *_workspace(), logits)


def _workspace() -> tuple[NDArray[np.void], NDArray[np.void]]:
    """Return this thread's scratch memory. Touching fresh pages for every client is slow."""
    if not hasattr(_THREAD, "workspace"):
        _THREAD.workspace = allocate(SCRATCH), allocate(IMAGE, GROUP)
    return _THREAD.workspace


def _flat_view(images: NDArray[Any]) -> NDArray[Any]:
    """View images as one read-only row, so that the kernel compiles once for each type of pixel."""
    if images.shape[1:] != (1, SIDE, SIDE):
        raise ValueError(f"the fused kernel cannot read images of {images.shape}")
    view = np.asarray(images).reshape(-1)
    view.flags.writeable = False
    return view
