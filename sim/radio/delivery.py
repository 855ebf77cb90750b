"""What comes of sending symbols, either way."""

from collections.abc import Callable
from typing import NamedTuple

from sim.arrays import Complex, Real


class Reception(NamedTuple):
    """Each row's estimate is `gain` times its symbols, and noise. Each field is (K,)."""

    gain: Complex
    signal: Real  # the symbols' mean square, which the base station knows from η_k
    noise: Real  # its variance


class Delivery(NamedTuple):
    estimates: Complex  # (K, T), or (T,) for a sum
    noise_variance: Callable[[], Real]  # of each row's symbols, as the base station reckons it
    predicted_nmse: float | None  # over the rows, where a closed form holds
    reception: Callable[[], Reception] | None = None  # of separate rows, as it reckons that
