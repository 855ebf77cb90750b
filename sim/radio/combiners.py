"""Linear combiners, with which the base station separates K clients on M antennas.

The antennas receive Y = H·S + noise, where row k of S holds the symbols of client k. Each combiner
returns a matrix W for which W·Y estimates S. It is built from the estimated channels, H = √ρ·Ĝ.
"""

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.parts.traits import PartTraits


@PartTraits(closed_form=True, inverts_the_channels=True)
def blue(channels: Complex) -> Complex:
    """The best linear unbiased estimator in white noise, which is zero-forcing: W = (HᴴH)⁻¹Hᴴ.

    Since W·H = I, each client arrives with a gain of 1, and no other client leaks into it as far
    as H is right. That needs M ≥ K, and amplifies the noise where two channels are nearly
    parallel. If they are exactly parallel, a pseudo-inverse stands in for the inverse.

    Args:
        channels: (M, K), the matrix H.

    Returns:
        (K, M), the matrix W.
    """
    # Unit columns keep the solve well conditioned, however far apart the clients' strengths are.
    norms = np.linalg.norm(channels, axis=0)
    unit = (channels / norms).conj().T
    try:
        return np.linalg.solve(unit @ unit.conj().T, unit) / norms[:, None]
    except np.linalg.LinAlgError:  # two clients on one line of sight
        return np.linalg.pinv(unit).conj().T / norms[:, None]


def lmmse(channels: Complex, power: Real, noise: Complex | float) -> Complex:
    """The linear estimator of least mean square error: W = P·Hᴴ·(H·P·Hᴴ + C)⁻¹.

    The clients' symbols are taken to have a mean of zero, to be uncorrelated with each other and
    with the noise, and to have the covariance P = diag(power). W is biased: it shrinks a weak
    client's symbols towards zero. In return, it exists for any M and for parallel channels.

    Args:
        channels: (M, K), the matrix H.
        power: (K,), the mean square of each client's symbols. It is 0 for a silent client.
        noise: C, the covariance of the noise plus what leaks through the errors in H. It is
            (M, M), or a number for that multiple of the identity.

    Returns:
        (K, M), the matrix W.
    """
    amplitude = np.sqrt(power)
    scaled = (channels * amplitude).conj().T
    whitened, level = scaled, noise
    if np.ndim(noise):
        whitened, level = np.linalg.solve(noise, scaled.conj().T).conj().T, 1.0
    covariance = whitened @ scaled.conj().T + level * np.eye(len(power))
    return amplitude[:, None] * np.linalg.solve(covariance, whitened)


def mr(channels: Complex) -> Complex:
    """Maximum-ratio combining: row k of W is h_kᴴ / ‖h_k‖², for column h_k of H.

    Each client arrives with a gain of 1 and the least noise, but the other clients leak in.

    Args:
        channels: (M, K), the matrix H.

    Returns:
        (K, M), the matrix W.
    """
    return channels.conj().T / energy(channels.T)[:, None]
