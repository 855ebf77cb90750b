"""The levels that round a real N(0, 1) number to 2^bits values with the least mean square error."""

import numpy as np

from sim.arrays import Real

_LLOYD_STEPS = 2000


def lloyd_max_levels(bits: int) -> Real:
    """Lloyd's iteration moves each level to the mean of the numbers that are rounded to it."""
    from scipy.special import ndtri

    # With many bits the best levels are the quantiles of N(0, 3), which makes a good start.
    levels: Real = np.sqrt(3) * ndtri((np.arange(2**bits) + 0.5) / 2**bits)
    for _ in range(_LLOYD_STEPS):
        probabilities, first_moments = _cells(levels)
        levels = first_moments / probabilities
    return levels


def uniform_levels(bits: int) -> Real:
    """Equally spaced, at the best step."""
    from scipy.optimize import minimize_scalar

    unit = np.arange(2**bits) - (2**bits - 1) / 2

    def error(step: float) -> float:
        probabilities, first_moments = _cells(levels := step * unit)
        return float(1 - 2 * levels @ first_moments + levels**2 @ probabilities)

    best = minimize_scalar(error, bounds=(0, 12 / 2**bits), options={"xatol": 1e-9})
    return float(best.x) * unit


def _cells(levels: Real) -> tuple[Real, Real]:
    """Of the numbers that are nearest to each level: ∫ φ(x) dx and ∫ x·φ(x) dx."""
    from scipy.special import ndtr

    edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    return np.diff(ndtr(edges)), -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)
