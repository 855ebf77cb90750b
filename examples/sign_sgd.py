"""A local algorithm of your own: set `local_algorithm = "sign_sgd.py:sign_sgd"`."""

import numpy as np

import airsweep


def sign_sgd(weights: np.ndarray, client: airsweep.Client, *, rate: float = 0.001) -> np.ndarray:
    """Each step follows only the signs of the gradient (Bernstein et al., arXiv 1802.04434)."""
    moved = weights.copy()
    for batch in client.batches:
        moved -= rate * np.sign(client.gradient(moved, batch))
    return moved - weights
