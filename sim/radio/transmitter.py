"""What a client does to its update before the antenna. Rows are clients."""

import functools

import numpy as np

from sim.arrays import Complex, Indices, Real, energy


def split(updates: Real) -> Complex:
    """Pair real updates, (..., d), into complex ones, (..., N), with N = ⌈d/2⌉: the paper's SPLIT.

    Entry i is the real part and entry i + N the imaginary part. An odd d is padded with a zero.
    """
    size = updates.shape[-1]
    half = (size + 1) // 2
    paired = np.zeros((*updates.shape[:-1], half), np.complex64)
    paired.real = updates[..., :half]
    paired.imag[..., : size - half] = updates[..., half:]
    return paired


def unsplit(paired: Complex, size: int) -> Real:
    """Undo `split`: from (..., N) complex numbers to (..., d) real ones, with d = `size`."""
    return np.concatenate([paired.real, paired.imag], axis=-1)[..., :size]


def largest(vector: Complex, count: int) -> Indices:
    """The positions of the `count` entries of largest magnitude, in rising order."""
    if count == 0:
        return np.empty(0, np.intp)
    return np.sort(np.argpartition(np.abs(vector), -count)[-count:])


def quantise(values: Complex, bits: int) -> Complex:
    """Round each real and imaginary part to the middle of one of 2^bits equal steps.

    The steps cover the range of the client's own largest part. Zero bits means no rounding.
    """
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    if bits == 0 or not parts.any():
        return values
    half = 2 ** (bits - 1)
    step = np.abs(parts).max() / half
    return ((np.clip(np.floor(parts / step), -half, half - 1) + 0.5) * step).view(np.complex64)


@functools.lru_cache(maxsize=4)
def orthogonal_pilots(clients: int, pilot_length: int) -> Complex:
    """A pilot for each client, all at full power: rows of the τp × τp DFT matrix.

    They are orthogonal if τp ≥ K. With more clients than that, the rows repeat.

    Args:
        clients: K, the number of clients.
        pilot_length: τp, the number of symbols in a pilot.

    Returns:
        (K, τp), complex and read-only. Every entry has a magnitude of 1.
    """
    turns = np.outer(np.arange(clients), np.arange(pilot_length)) / pilot_length
    pilots = np.exp(2j * np.pi * turns)
    pilots.flags.writeable = False  # every caller gets this one array
    return pilots


def common_pilot(fading: Real, pilot_length: int) -> Complex:
    """One pilot for all clients, as in SUM. Each sends it so as to arrive as the weakest does.

    Args:
        fading: (K,), the clients' linear large-scale fading β_k.
        pilot_length: τp, the number of symbols in the pilot.

    Returns:
        (K, τp), complex. Every entry of row k is √(β_min/β_k).
    """
    return np.outer(np.sqrt(fading.min() / fading), np.ones(pilot_length, complex))


def full_power(symbols: Complex) -> Real:
    """The factor on each client's power that takes it to the limit: η_k = T / ‖x_k‖².

    `symbols` is (K, T), and the result (K,). It is 0 for a client with nothing to send.
    """
    energies = energy(symbols)
    return np.divide(symbols.shape[1], energies, out=np.zeros_like(energies), where=energies != 0)


def common_power(symbols: Complex, weights: Real, fading: Real) -> float:
    """The largest η for which η_k = η·w_k²/β_k keeps every client within the power limit.

    Under SUM, each client then arrives in proportion to its weight. `symbols` is (K, T), and
    `weights` and the linear `fading` are (K,).
    """
    hardest = float(np.max(weights**2 / fading * energy(symbols)))
    return symbols.shape[1] / hardest if hardest else 0.0
