"""A combiner for a cell-free network: each access point zero-forces alone, and all are averaged."""

import numpy as np


def local_zero_forcing(channels: np.ndarray, *, access_points: int = 4) -> np.ndarray:
    # An access point's antennas are neighbouring rows, and it needs one for each client.
    blocks = np.split(channels, access_points)
    return np.hstack([np.linalg.pinv(block) for block in blocks]) / access_points
