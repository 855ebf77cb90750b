"""Random streams that depend on nothing but the seed, a name and a position."""

import hashlib
import math

import numpy as np

from sim.arrays import Complex


def stream(seed: int, name: str, *position: int) -> np.random.Generator:
    """The generator for `name` at `position`, usually a round or a round and a client."""
    key = repr((int(seed), name, *map(int, position))).encode()
    return np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.sha256(key).digest())))


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Independent CN(0, 1) entries: variance one half in each of the two parts.

    An exponential power and a uniform phase (Box and Muller) vectorise, which makes this three
    times as fast as two calls of `standard_normal`.
    """
    bits = rng.bit_generator.random_raw(math.prod(shape)).view(np.uint32).reshape(2, *shape)
    power, phase = bits.astype(np.float32)
    # In place, since fresh arrays of this size cost more than the arithmetic.
    power += 0.5
    power *= 2.0**-32
    amplitude = np.sqrt(np.negative(np.log(power, out=power), out=power), out=power)
    phase *= 2 * np.pi * 2.0**-32
    samples = np.empty(shape, np.complex64)
    np.multiply(amplitude, np.cos(phase), out=samples.real)
    np.multiply(amplitude, np.sin(phase, out=phase), out=samples.imag)
    return samples
