"""The clients' covariances R_k, kept as eigenvalues and eigenvectors.

Every matrix that the link needs is a function of some R_k: its root, the estimator, the error's
covariance. So one decomposition serves them all. Only directions above the least eigenvalue are
kept, which is none for Rayleigh fading and one for Rician. A diagonal R_k needs no vectors.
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
    # By row, the greater ones and their vectors, or the whole of a diagonal and None.
    above: dict[int, tuple[Real, Complex | None]]

    @classmethod
    def of(cls, matrices: Iterable[Complex | Real | float], antennas: int) -> "Covariances":
        """A number stands for that multiple of the identity, and a vector for a diagonal."""
        floors: list[float] = []
        above: dict[int, tuple[Real, Complex | None]] = {}
        for row, matrix in enumerate(matrices):
            if isinstance(matrix, float):
                floors.append(matrix)
                continue
            if matrix.ndim == 1:
                floors.append(float(matrix.real.min()))
                above[row] = matrix.real.astype(float), None
                continue
            values, vectors = np.linalg.eigh(matrix.astype(complex, copy=False))
            if values[0] < -1e-4 * values[-1]:
                raise ValueError(
                    f"client {row}'s covariance has the negative eigenvalue {values[0]:.3g}: it "
                    "must be positive semidefinite"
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
            if vectors is None:
                result[:, row] = columns[:, row] * function(values, row)
                continue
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
            excess = weights[row] * (function(values, row) - levels[row])
            if vectors is None:
                total[np.diag_indices(self.antennas)] += excess
            else:
                total += (vectors * excess) @ vectors.conj().T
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
        total = self.mix(itself, np.ones(len(self.floors)))
        is_diagonal = np.ndim(total) and self.are_diagonal
        return self.of([np.diagonal(total) if is_diagonal else total], self.antennas)

    @property
    def are_diagonal(self) -> bool:
        return all(vectors is None for _, vectors in self.above.values())

    def written_out(self) -> list[Complex]:
        """Each R_k as a matrix, (M, M), or as its diagonal, (M,), if all are diagonal."""
        count = len(self.floors)
        if self.are_diagonal:
            return list(self.apply(itself, np.ones((self.antennas, count), complex)).T)
        each = (self[np.array([row])].mix(itself, np.ones(1)) for row in range(count))
        return [x * np.eye(self.antennas, dtype=complex) if np.ndim(x) == 0 else x for x in each]  # type: ignore[misc]


def itself(values: Real, _rows: Any) -> Real:
    return values
