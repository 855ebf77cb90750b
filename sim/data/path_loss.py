"""Whether a channel's power varies by more than small-scale fading can explain."""

import math

import numpy as np

from sim.arrays import Real

_FALSE_ALARMS = 1e-6
_FLOOR = 1e-6  # against the mean, since a blocked draw has no logarithm


def changing_path_loss_db(power: Real) -> float | None:
    """How far the mean power is above the geometric mean, if no fading would put it there.

    `power` is (draws, links), each a mean over any antennas, times and subcarriers.

    Let x be a draw's power over its expectation. The gap S = ln(mean x) − mean(ln x) is at most
    the mean of f(x) = x − 1 − ln x. Under Rayleigh fading with any correlation between antennas,
    x is a weighted mean of exponentials. Since exp(f/2) is convex, a single exponential is the
    worst case, for which E exp(f/2) = √(2π/e). So by Markov's inequality, n independent draws have
    n·(S − ln(2π/e))/2 > ln(1/p) with a probability below p. That is S > 3.6 dB + 120 dB/n for
    p = 10⁻⁶. Links are tested together, and then each alone.
    """
    heard = power[:, power.any(axis=0)]
    if len(heard) < 2 or not heard.size:
        return None
    logs = np.log(np.maximum(heard / heard.mean(axis=0), _FLOOR))
    gaps = -logs.mean(axis=0)
    # Neighbours in time or frequency are alike, and L equal draws in a row count as one.
    steps = np.sum(np.diff(logs, axis=0) ** 2, axis=0)
    independent = np.minimum(len(logs), steps / np.maximum(2 * logs.var(axis=0), _FLOOR))
    evidence = independent * (gaps - math.log(2 * math.pi / math.e)) / 2
    if max(evidence.sum(), evidence.max() - math.log(len(gaps))) < -math.log(_FALSE_ALARMS):
        return None
    return float(10 * gaps.max() / math.log(10))
