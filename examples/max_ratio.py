"""A combiner: each client's matched filter. `channels` is (M, K), and the result (K, M)."""

import numpy as np


def max_ratio(channels: np.ndarray) -> np.ndarray:
    return channels.conj().T / np.sum(np.abs(channels) ** 2, axis=0)[:, None]
