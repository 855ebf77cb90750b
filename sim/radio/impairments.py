"""The built-in transmitters and front ends. Each is handed an interval's pilots, then its data.

A transmitter takes the n symbols of each of K clients, (K, n), and returns what they radiate. A
front end takes what the M antennas receive, (M, n), with noise of variance 1, and returns what the
receiver sees. Both keep the shape.
"""

import functools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sim.arrays import Complex, Real, energy
from sim.parameters.values import Decibels, Number, Whole
from sim.parts.traits import PartTraits
from sim.radio.quantisers import lloyd_max_levels, uniform_levels
from sim.radio.theory import linear
from sim.streams import complex_normal


@PartTraits(can_be_skipped=True)
def ideal(signals: Complex, rng: np.random.Generator) -> Complex:
    return signals


def phase_noise(
    signals: Complex,
    rng: np.random.Generator,
    is_pilot: bool,
    *,
    variance: Annotated[Number, Field(ge=0, le=100)] = 1e-4,
) -> Complex:
    """Each client's phase is a random walk, with steps of `variance` in rad² for each symbol.

    It is 0 at the last pilot symbol, since any other value there would be part of the channel.
    """
    steps = np.float32(np.sqrt(variance)) * rng.standard_normal(signals.shape, np.float32)
    walk = steps.cumsum(axis=1)
    phases = walk - walk[:, -1:] if is_pilot else walk
    return signals * (np.cos(phases) + 1j * np.sin(phases))


def adc(
    received: Complex,
    rng: np.random.Generator,
    *,
    bits: Annotated[Whole, Field(ge=1, le=12)] = 3,
    levels: Literal["lloyd-max", "uniform"] = "lloyd-max",
) -> Complex:
    """Each real and imaginary part is rounded to the nearest of 2^bits levels.

    Gain control fits the levels to each antenna's mean square over these symbols.
    """
    outputs, thresholds = _quantiser(bits, levels)
    deviations = np.sqrt(energy(received) / (2 * received.shape[1]), dtype=np.float32)[:, None]
    chosen = thresholds.searchsorted(received.view(np.float32) / deviations)
    return (outputs.take(chosen) * deviations).view(np.complex64)


@functools.cache
def _quantiser(bits: int, kind: str) -> tuple[Real, Real]:
    levels = (uniform_levels if kind == "uniform" else lloyd_max_levels)(bits).astype(np.float32)
    return levels, (levels[1:] + levels[:-1]) / 2


def jammer(
    received: Complex,
    rng: np.random.Generator,
    interval_rng: np.random.Generator,
    *,
    power_db: Decibels = 10.0,
) -> Complex:
    """One more transmitter, of Gaussian symbols, which arrives `power_db` above the noise.

    Its channel is Rayleigh fading, and the same for an interval's pilots and data.
    """
    antennas, length = received.shape
    channel = linear(power_db / 2) * complex_normal(interval_rng, antennas, 1)
    return received + channel * complex_normal(rng, length)
