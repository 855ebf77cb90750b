"""The kernel's memory: records of small arrays, with channels on the last axis.

Pooling drops odd rows and columns, so only 26 x 26 pixels, 12 x 12 outputs of the first block and
10 x 10 of the second convolution ever matter. The 12 x 12 are indexed as 144 cells, row by row.
A tile is one 2 x 2 pooling window of the second convolution, and there are 5 x 5.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# A NumPy record, which Numba passes as one pointer and type checkers cannot describe.
Record = Any

SIDE = 28
CLASSES = 10
# Images that go through each stage together, while that stage's weights are in the L1 cache.
GROUP = 5
# The `source` of a feature that ReLU set to zero.
DEAD = -1

_CACHE_LINE = 64

# Both the weights and their gradient. Every field is a whole number of cache lines.
WEIGHTS = np.dtype(
    [
        ("conv1", "f4", (3, 3, 16)),
        ("bias1", "f4", (16,)),
        ("conv2", "f4", (32, 3, 3, 16)),
        ("bias2", "f4", (32,)),
        ("dense", "f4", (25, CLASSES, 32)),
        ("bias3", "f4", (16,)),
    ]
)

# What one image leaves behind for the later stages.
IMAGE = np.dtype(
    [
        ("pixels", "f4", (26, 32)),
        ("inked", "i4", (160,)),  # cells whose 4 x 4 pixels are not all zero, as 16 * row + column
        ("inked_count", "i4", (16,)),
        ("winner", "i4", (144, 16)),  # per entry of `inked`: the maximum's place in its 2 x 2 block
        ("hidden", "f4", (144, 16)),  # output of the first block
        ("features", "f4", (25, 32)),  # output of the second block
        ("source", "i4", (25, 32)),  # first cell of the 3 x 3 patch that gave each feature
        ("logits", "f4", (16,)),
        ("logits_gradient", "f4", (16,)),
        ("features_gradient", "f4", (25, 32)),
    ]
)

# What is needed for one image at a time, or is the same for all.
SCRATCH = np.dtype(
    [
        ("filters", "f4", (4, 4, 16, 32)),  # conv2 in the Winograd domain
        ("tiles", "f4", (4, 4, 5, 16)),  # one row of input tiles in the Winograd domain
        ("products", "f4", (4, 4, 5, 32)),
        ("pairs", "f4", (25, 64)),  # pixel rows y and y + 1 interleaved: 2 x 2 blocks are adjacent
        ("ink", "i8", (32,)),  # per row of pixels: a bit for each that is not zero
        ("partial_logits", "f4", (CLASSES, 16)),
        ("live_tiles", "i4", (32,)),  # per channel: a bit for each tile whose feature is alive
        ("live_channels", "i8", (144,)),  # per cell: a bit for each channel whose source it is
        ("hidden_gradient", "f4", (144, 16)),
    ]
)


def allocate(dtype: np.dtype[np.void], count: int = 1) -> NDArray[np.void]:
    """Return zeroed records that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + count * dtype.itemsize].view(dtype)


def _positions() -> NDArray[np.intp]:
    """Find where each entry of PyTorch's flat weight vector lies in a WEIGHTS record."""
    numbered = np.arange(WEIGHTS.itemsize // 4, dtype=np.float32).view(WEIGHTS)[0]
    fields = [
        numbered["conv1"].transpose(2, 0, 1),
        numbered["bias1"],
        numbered["conv2"].transpose(0, 3, 1, 2),
        numbered["bias2"],
        numbered["dense"].transpose(1, 2, 0),
        numbered["bias3"][:CLASSES],
    ]
    return np.concatenate([field.ravel() for field in fields]).astype(np.intp)


_POSITIONS = _positions()


def pack(weights: NDArray[np.float32]) -> NDArray[np.void]:
    """Turn a flat weight vector into an array of one WEIGHTS record."""
    packed = allocate(WEIGHTS)
    packed.view(np.float32)[_POSITIONS] = weights
    return packed


def flatten(packed: NDArray[np.void]) -> NDArray[np.float32]:
    """Undo `pack`."""
    return packed.view(np.float32)[_POSITIONS]
