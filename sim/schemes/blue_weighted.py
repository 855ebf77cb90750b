"""BLUE with a receiver that believes each recovered entry only as far as its link allows."""

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.radio.recovery.matrices import Matrix
from sim.radio.uplink import Uplink
from sim.schemes.blue import Blue


class BlueWeighted(Blue):
    """The clients do as under `blue`. One that cannot be heard costs only its own update."""

    def recover(self, combined: Complex, matrices: list[Matrix], uplink: Uplink) -> Complex:
        gain, signal, noise = uplink.reception()
        sparsity, symbols = self.system.sparsity, combined.shape[1]
        recovered = np.zeros((len(combined), self.system.length), np.complex64)
        # With less signal in all of its symbols than noise in one, a row tells nothing.
        rows = np.flatnonzero(symbols * signal * np.abs(gain) ** 2 > noise)
        if not len(rows):
            return recovered
        unbiased = (combined[rows] / gain[rows, None]).astype(np.complex64)
        # The base station is told nothing of a jammer or of phase noise, but it sees their power.
        variance = noise[rows] / np.abs(gain[rows]) ** 2
        variance = np.maximum(variance, energy(unbiased) / symbols - signal[rows])
        found = uplink.recover([matrices[row] for row in rows], unbiased, sparsity, variance)
        for row, vector, each in zip(rows, found, variance, strict=True):
            kept = np.flatnonzero(vector)
            strengths = np.abs(vector[kept] * matrices[row].column_norms[kept]) ** 2
            entry = symbols * signal[row] / sparsity
            weights = belief(strengths, entry, each, sparsity / self.system.length)
            recovered[row, kept] = weights * vector[kept]
        return recovered


def belief(strengths: Real, entry: float, noise: float, share: float) -> Real:
    """The factor that takes z = x + noise to the posterior mean of x. `strengths` is |z|².

    With the probability `share`, x is complex normal with the variance `entry`, and else it is 0.
    """
    from scipy.special import expit, logit

    snr = float(entry) / max(float(noise), 1e-30 * float(entry))
    wiener = snr / (1 + snr)
    log_odds = logit(share) - np.log1p(snr) + wiener * snr * strengths.astype(float) / entry
    return wiener * expit(log_odds)
