"""The stages, joined into the two kernels that the engine calls."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.jit import kernel, stage
from sim.learning.fused import backward, forward
from sim.learning.fused.layout import CLASSES, GROUP, Record


@stage
def _forward(
    weights: Record,
    inputs: NDArray[Any],
    indices: NDArray[np.int64],
    scratch: Record,
    images: NDArray[np.void],
) -> None:
    """Run the first GROUP images of `indices` through the network, and prefetch the next."""
    count = min(GROUP, len(indices))
    for slot in range(count):
        forward.read_image(inputs, indices[slot], scratch, images[slot])
        forward.list_inked_cells(scratch, images[slot])
        forward.first_block(weights, images[slot])
    for slot in range(count):
        if GROUP + slot < len(indices):
            forward.prefetch_image(inputs, indices[GROUP + slot])
        forward.second_block(weights, scratch, images[slot])
    for slot in range(count):
        forward.dense_layer(weights, scratch, images[slot])


@stage
def _backward(
    weights: Record,
    labels: NDArray[np.int64],
    scratch: Record,
    images: NDArray[np.void],
    gradient: Record,
) -> None:
    for slot in range(len(labels)):
        backward.loss_gradient(labels[slot], images[slot], gradient)
    for slot in range(len(labels)):
        backward.dense_input_gradient(weights, images[slot], gradient)
    backward.dense_weight_gradient(images[: len(labels)], gradient)
    for slot in range(len(labels)):
        backward.mark_live_tiles(scratch, images[slot])
        backward.second_weight_gradient(scratch, images[slot], gradient)
    for slot in range(len(labels)):
        backward.mark_live_channels(scratch, images[slot])
        backward.second_input_gradient(weights, scratch, images[slot])
        backward.pair_rows(scratch, images[slot])
        backward.first_weight_gradient(scratch, images[slot], gradient)


@kernel
def add_gradient(
    weights: NDArray[np.void],
    inputs: NDArray[Any],
    indices: NDArray[np.int64],
    labels: NDArray[np.int64],
    scratch: NDArray[np.void],
    images: NDArray[np.void],
    gradient: NDArray[np.void],
) -> None:
    """Add to `gradient` that of the summed cross-entropy of the images at `indices`."""
    forward.transform_filters(weights[0], scratch[0])
    for start in range(0, len(indices), GROUP):
        _forward(weights[0], inputs, indices[start:], scratch[0], images)
        _backward(weights[0], labels[start : start + GROUP], scratch[0], images, gradient[0])


@kernel
def write_logits(
    weights: NDArray[np.void],
    inputs: NDArray[Any],
    indices: NDArray[np.int64],
    scratch: NDArray[np.void],
    images: NDArray[np.void],
    logits: NDArray[np.float32],
) -> None:
    """Set a row of `logits` for each image of `indices`, in their order."""
    forward.transform_filters(weights[0], scratch[0])
    for start in range(0, len(indices), GROUP):
        _forward(weights[0], inputs, indices[start:], scratch[0], images)
        for slot in range(min(GROUP, len(indices) - start)):
            image: Record = images[slot]
            for label in range(CLASSES):
                logits[start + slot, label] = image.logits[label]
