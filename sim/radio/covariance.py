"""The clients' covariances R_k, kept as eigenvalues and eigenvectors.

Every matrix that the link needs is a function of some R_k: its root, the estimator, the error's
covariance. So one decomposition serves them all. Only directions above the least eigenvalue are
kept, which is none for Rayleigh fading and one for Rician.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.arrays import Complex, Indices, Real

# Of eigenvalues and of the rows that they belong to, which are all or just one.
Function = Callable[[Real, Any], Real]
_NEGLIGIBLE = 1e-10  # of the largest eigenvalue
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Covariances:
    antennas: int
    floors: Real  # each R_k's least eigenvalue
    above: dict[int, tuple[Real, Complex]]  # by row, the greater ones and their vectors

    @classmethod
    def of(cls, matrices: Iterable[Complex | float], antennas: int) -> "Covariances":
        """A number stands for that multiple of the identity."""
        floors, above = [], {}
        for row, matrix in enumerate(matrices):
            if isinstance(matrix, float):
                floors.append(matrix)
                continue
            values, vectors = np.linalg.eigh(matrix.astype(complex, copy=False))
            if values[0] < -1e-4 * values[-1]:
                raise ValueError(
                    f"client {row}'s covariance has the negative eigenvalue {values[0]:.3g}"
                )
            floors.append(max(values[0], 0.0))
            if (kept := values > floors[-1] + _NEGLIGIBLE * values[-1]).any():
                above[row] = values[kept], np.ascontiguousarray(vectors[:, kept], np.complex64)
        return cls(antennas, np.array(floors), above)

    def __getitem__(self, clients: Indices) -> "Covariances":
        rows = enumerate(clients.tolist())
        above = {row: self.above[client] for row, client in rows if client in self.above}
        return Covariances(self.antennas, self.floors[clients], above)

    def apply(self, function: Function, columns: Complex) -> Complex:
        """f(R_k) times column k, for each k."""
        levels = function(self.floors, _ALL)
        result = columns * levels
        for row, (values, vectors) in self.above.items():
            along = (columns[:, row].conj().astype(np.complex64) @ vectors).conj()
            along *= function(values, row) - levels[row]
            result[:, row] += vectors @ along
        return result

    def mix(self, function: Function, weights: Real) -> Complex | float:
        """Σ_k w_k·f(R_k): a number if that is a multiple of the identity."""
        levels = function(self.floors, _ALL)
        level = float(weights @ levels)
        if not self.above:
            return level
        total: Complex = np.diag(np.full(self.antennas, level, complex))
        for row, (values, vectors) in self.above.items():
            scaled = vectors * (weights[row] * (function(values, row) - levels[row]))
            total += scaled @ vectors.conj().T
        return total

    def trace(self, function: Function) -> Real:
        """Of each f(R_k)."""
        levels = function(self.floors, _ALL)
        traces = self.antennas * levels
        for row, (values, _) in self.above.items():
            traces[row] += np.sum(function(values, row) - levels[row])
        return traces

    def total(self) -> "Covariances":
        """Σ_k R_k alone: the covariance of the sum of the channels."""
        return self.of([self.mix(itself, np.ones(len(self.floors)))], self.antennas)


def itself(values: Real, _rows: Any) -> Real:
    return values
