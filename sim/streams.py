"""Random streams that depend on nothing but the seed, a name and a position."""

import hashlib

import numpy as np

from sim.arrays import Complex


def stream(seed: int, name: str, *position: int) -> np.random.Generator:
    """The generator for `name` at `position`, usually a round or a round and a client."""
    key = repr((int(seed), name, *map(int, position))).encode()
    return np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.sha256(key).digest())))


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Independent CN(0, 1) entries: variance one half in each of the two parts."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
