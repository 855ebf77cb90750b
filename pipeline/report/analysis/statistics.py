"""Means over seeds, and the numbers that sum up one run's curve."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Mean(NamedTuple):
    """A mean with a band around it. NaN stands for what is not known."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


def mean_of(values: Sequence[float], band: str = "interval") -> Mean:
    """By default with Student's t interval. A seed without a value voids the mean."""
    count = len(values)
    mean = sum(values) / count if count else math.nan
    if not math.isfinite(mean):
        return Mean()
    if count == 1 or band == "none":
        return Mean(mean)
    if band == "range":
        return Mean(mean, min(values), max(values))
    standard_error = math.hypot(*(v - mean for v in values)) / math.sqrt(count * (count - 1))
    factor = _t_quantile(count - 1) if band == "interval" else math.sqrt(count)
    half_width = factor * standard_error
    return Mean(mean, mean - half_width, mean + half_width)


@functools.cache
def _t_quantile(degrees_of_freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975))


def smoothed(values: Floats, window: int) -> Floats:
    """A moving average over each value and those just before it, passing over what is not known."""
    if window == 1 or not len(values):
        return values
    known, ones = np.isfinite(values), np.ones(min(window, len(values)))
    sums, counts = (
        np.convolve(x, ones)[: len(values)] for x in (np.where(known, values, 0), known)
    )
    return np.where(known, sums / np.maximum(counts, 1), values)


def sinr_db(nmse: Mean) -> Mean:
    """The SINR is the inverse of the mean NMSE; the mean of inverses would be too high."""
    ratios = (nmse.value, nmse.high, nmse.low)
    value, low, high = (-10 * math.log10(ratio) if ratio > 0 else math.nan for ratio in ratios)
    return Mean(value, low, math.inf if nmse.low <= 0 < nmse.value else high)


def late_mean(rounds: Floats, values: Floats) -> float:
    """The mean of the evaluations in the last tenth of the run."""
    return float(values[10 * rounds > 9 * rounds[-1]].mean()) if rounds[-1] else math.nan


def variability(rounds: Floats, values: Floats, eval_every: int) -> float:
    """The standard deviation of the steps between evaluations, in the run's second half.

    Steady progress adds the same to every step, so it does not count.
    """
    steps = np.diff(values[(2 * rounds >= rounds[-1]) & (rounds % eval_every == 0)])
    return float(steps.std(ddof=1)) if len(steps) > 1 else math.nan
