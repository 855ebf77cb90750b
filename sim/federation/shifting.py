"""The kernel of `crop-flip`. With NumPy's indexing, it would cost a small network a tenth more."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices
from sim.jit import kernel


@kernel
def shifted(images: NDArray[Any], shifts: Indices, mirrored: NDArray[np.bool_]) -> NDArray[Any]:
    """Pixel (y, x) is taken from (y, x) + the image's shift. The result may then be mirrored."""
    count, channels, height, width = images.shape
    result = np.zeros_like(images)
    for image in range(count):
        down, right = shifts[image]
        first, last = max(0, -right), min(width, width - right)
        # Unsigned indices spare Numba a check for negative ones, so that the loops vectorise.
        source, length = np.uint64(first + right), np.uint64(max(0, last - first))
        start, end = np.uint64(first), np.uint64(width - 1 - first)
        for channel in range(channels):
            for y in range(max(0, -down), min(height, height - down)):
                if mirrored[image]:
                    for x in range(length):
                        result[image, channel, y, end - x] = images[
                            image, channel, y + down, source + x
                        ]
                else:
                    for x in range(length):
                        result[image, channel, y, start + x] = images[
                            image, channel, y + down, source + x
                        ]
    return result
