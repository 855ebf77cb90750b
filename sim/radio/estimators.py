"""Linear MMSE estimates of the clients' channels, from pilots of their own or shared ones.

Client k's channel g_k has a mean of zero and the covariance C_k = β_k·R_k, which the base station
knows. Different clients' channels are uncorrelated, and the noise is CN(0, I).
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.radio.covariance import Covariances
from sim.radio.theory import error_power


@dataclass(frozen=True, eq=False)
class OwnPilotEstimator:
    """For clients that are each alone on an orthogonal pilot.

    With q_k = ρ_k·τp, client k's pilot gives y = √q_k·g_k + CN(0, I). The estimate is
    ĝ_k = √q_k·C_k·(q_k·C_k + I)⁻¹·y, and its error has the covariance C_k·(q_k·C_k + I)⁻¹.

    Attributes:
        fading: (K,), the linear β_k.
        covariances: The K matrices R_k.
        pilot_snr: (K,), ρ_k: the SNR ρ times the client's share of full power on its pilot.
        pilot_length: τp.
    """

    fading: Real
    covariances: Covariances
    pilot_snr: Real
    pilot_length: int

    def estimate(self, matched: Complex) -> Complex:
        """Estimate the channels.

        Args:
            matched: (M, K), the received pilot signal times each client's conjugate pilot at
                full power. Column k is √τp·y.

        Returns:
            (M, K), the matrix Ĝ.
        """

        def estimator(values: Real, rows: slice) -> Real:
            gains, snr = self.fading[rows] * values, self.pilot_snr[rows]
            return np.sqrt(snr) * gains / (1 + snr * self.pilot_length * gains)

        return self.covariances.apply(estimator, matched)

    def error_covariance(self, power: Real) -> Complex | float:
        """Σ p_k times the covariance of client k's error: (M, M), or a multiple of the identity."""

        def error(values: Real, rows: slice) -> Real:
            return error_power(self.fading[rows] * values, self.pilot_snr[rows], self.pilot_length)

        return self.covariances.mix(error, power)


class SharedPilotEstimator:
    """The estimate of a client is contaminated by the others on its pilot.

    With C_k = β_k·R_k and q_k = ρ_k·τp, a pilot gives y = Σ √q_j·g_j + CN(0, I) over its clients j.
    Then ĝ_k = √q_k·C_k·Ψ·y with Ψ = (Σ q_j·C_j + I)⁻¹, and its error has the covariance
    C_k − q_k·C_k·Ψ·C_k. A vector stands for a diagonal matrix throughout.
    """

    def __init__(self, alone: OwnPilotEstimator, pilot_numbers: Indices) -> None:
        unit = alone.covariances.written_out()
        groups = [np.flatnonzero(pilot_numbers == each) for each in np.unique(pilot_numbers)]
        pairs = (pair for group in groups for pair in itertools.combinations(group, 2))
        # Two clients of one covariance on one pilot get estimates that differ only by a factor.
        self.gives_parallel_estimates = any(
            np.allclose(unit[i], unit[j], rtol=1e-6, atol=1e-9) for i, j in pairs
        )
        self._pilot_length = alone.pilot_length
        self._amplitudes = np.sqrt(alone.pilot_snr * alone.pilot_length)
        self._covariances = [beta * each for beta, each in zip(alone.fading, unit, strict=True)]
        self._filters: dict[int, Complex] = {}  # √q_k·C_k·Ψ
        for group in groups:
            arriving = sum(self._amplitudes[k] ** 2 * self._covariances[k] for k in group)
            psi = _inverse_with_noise(np.asarray(arriving))
            for k in group.tolist():
                self._filters[k] = self._amplitudes[k] * _product(self._covariances[k], psi)

    def estimate(self, matched: Complex) -> Complex:
        columns = enumerate(matched.T / np.sqrt(self._pilot_length))
        return np.stack([_product(self._filters[k], y) for k, y in columns], axis=1)

    def error_covariance(self, power: Real) -> Complex | float:
        total = np.asarray(sum(p * each for p, each in zip(power, self._errors, strict=True)))
        return total if total.ndim == 2 else np.diag(total)

    @functools.cached_property
    def _errors(self) -> list[Complex]:
        return [
            each - self._amplitudes[k] * _product(self._filters[k], each)
            for k, each in enumerate(self._covariances)
        ]


def _inverse_with_noise(matrix: Complex) -> Complex:
    return 1 / (matrix + 1) if matrix.ndim == 1 else np.linalg.inv(matrix + np.eye(len(matrix)))


def _product(matrix: Complex, other: Complex) -> Complex:
    return matrix * other if matrix.ndim == 1 else matrix @ other
