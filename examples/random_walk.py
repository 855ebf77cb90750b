"""A placement: clients that take a Gaussian step in each round."""

import numpy as np


def random_walk(
    clients: int, rng: np.random.Generator, round_number: int, *, step_m: float = 5.0
) -> tuple[np.ndarray, None, np.ndarray]:
    # `rng` starts alike in each round, so the start and the earlier steps come out as before.
    start = rng.uniform(-125, 125, (clients, 2))
    positions = start + step_m * rng.normal(size=(round_number, clients, 2)).sum(axis=0)
    distances = np.maximum(np.linalg.norm(positions, axis=1), 35)
    return -35.3 - 37.6 * np.log10(distances), None, positions
