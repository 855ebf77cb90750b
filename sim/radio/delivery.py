"""What comes of sending symbols, either way."""

from collections.abc import Callable
from typing import NamedTuple

from sim.arrays import Complex, Real


class Delivery(NamedTuple):
    estimates: Complex  # (K, T), or (T,) for a sum
    noise_variance: Callable[[], Real]  # of each row's symbols, as the base station reckons it
    predicted_nmse: float | None  # over the rows, where a closed form holds
