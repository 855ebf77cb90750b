"""Linear combiners. Each returns the W, (K, M), for which W·Y estimates S in Y = H·S + noise.

`channels` is H = √ρ·Ĝ, (M, K), as the base station knows it. Row k of S has the mean square
`power[k]`. `noise` is the covariance of the noise and of what the estimates' errors let through:
(M, M), or a number for that multiple of the identity.
"""

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.parts.traits import PartTraits


@PartTraits(closed_form=True, inverts_the_channels=True)
def blue(channels: Complex) -> Complex:
    """(HᴴH)⁻¹Hᴴ: zero-forcing, the best linear unbiased estimator in white noise."""
    # Unit columns keep the solve well conditioned, however far apart the clients' strengths are.
    norms = np.linalg.norm(channels, axis=0)
    unit = (channels / norms).conj().T
    try:
        return np.linalg.solve(unit @ unit.conj().T, unit) / norms[:, None]
    except np.linalg.LinAlgError:  # two clients on one line of sight
        return np.linalg.pinv(unit).conj().T / norms[:, None]


def lmmse(channels: Complex, power: Real, noise: Complex | float) -> Complex:
    """The linear estimator of least mean square error."""
    amplitude = np.sqrt(power)
    scaled = (channels * amplitude).conj().T
    whitened, level = scaled, noise
    if np.ndim(noise):
        whitened, level = np.linalg.solve(noise, scaled.conj().T).conj().T, 1.0
    covariance = whitened @ scaled.conj().T + level * np.eye(len(power))
    return amplitude[:, None] * np.linalg.solve(covariance, whitened)


def mr(channels: Complex) -> Complex:
    """Maximum ratio: each client's matched filter, scaled to a gain of 1."""
    return channels.conj().T / energy(channels.T)[:, None]
