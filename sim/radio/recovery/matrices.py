"""A measurement matrix A_k^t, and work on several at once."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.radio.recovery.atoms import Atoms

DENSE_LIMIT = 2**30  # bytes
# From the atoms, y, a function that gives Aᴴy, and the count, to the atoms' coefficients.
Solver = Callable[[Atoms, Complex, Callable[[], Complex], int], Complex]


class Matrix:
    """A measurement matrix A, which compresses a sparse update of N entries into T symbols.

    Its spectral norm is below 1. A scheme gets its matrices from `Uplink.matrix`, and does not make
    them. To save memory, matrices share their stored columns, the atoms, and each has its own order
    and phases of those.

    Attributes:
        shape: (T, N).
    """

    def __init__(self, atoms: Atoms, shuffle: np.random.Generator | None = None) -> None:
        self.shape = atoms.shape
        self._atoms = atoms
        length = atoms.shape[1]
        self._order = shuffle.permutation(length) if shuffle else np.arange(length)
        self._turns = shuffle.random(length, np.float32) if shuffle else np.zeros(length, "f")

    @property
    def column_norms(self) -> Real:
        """(N,), the Euclidean norm of each column."""
        return np.sqrt(self._atoms.squared_norms[self._order])

    def forward(self, vector: Complex) -> Complex:
        """Measure a vector x, (N,), and return Ax, (T,). It is fast for a sparse x."""
        support = np.flatnonzero(vector != 0)
        values = (vector[support] * self._phases(support)).astype(np.complex64)
        return self._atoms.combine(self._order[support], values)

    def adjoint(self, symbols: Complex) -> Complex:
        """Correlate symbols y, (T,), with each column, and return Aᴴy, (N,)."""
        return from_atoms(self, self._atoms.correlate(symbols.astype(np.complex64)))

    def dense(self) -> Complex:
        """A as a complex array, (T, N), of at most 1 GiB. Each call builds it anew."""
        if 8 * self.shape[0] * self.shape[1] > DENSE_LIMIT:
            raise ValueError(
                f"a dense matrix of shape {self.shape} takes more than {DENSE_LIMIT >> 30} GiB: "
                "use forward and adjoint"
            )
        return self._atoms.columns(self._order) * self._phases(np.arange(self.shape[1]))

    def _phases(self, columns: Indices) -> Complex:
        angles = 2 * np.pi * self._turns[columns]
        return np.cos(angles) + 1j * np.sin(angles)


def from_atoms(matrix: Matrix, coefficients: Complex) -> Complex:
    """One value for each atom, as one for each column: coefficients and correlations alike."""
    vector = coefficients[matrix._order]
    support = np.flatnonzero(vector != 0)
    vector[support] *= matrix._phases(support).conj()
    return vector


def correlate_each(matrices: Sequence[Matrix], symbols: Complex) -> Complex:
    """Row k correlated with the atoms of matrix k. Common atoms are read from memory just once."""
    atoms = [matrix._atoms for matrix in matrices]
    rows = symbols.astype(np.complex64)
    if all(each is atoms[0] for each in atoms):
        return atoms[0].correlate(rows)
    return np.stack([each.correlate(row) for each, row in zip(atoms, rows, strict=True)])


def for_each_row(
    solve: Solver, matrices: Sequence[Matrix], symbols: Complex, counts: Indices
) -> Complex:
    """Scaling y to norm 1 keeps float32 squares in range, however small or large the update."""
    norms = np.sqrt(energy(symbols))
    usable = (norms > 0) & (norms < np.inf)
    units = (symbols / np.where(usable, norms, 1)[:, None]).astype(np.complex64)
    together = functools.cache(lambda: correlate_each(matrices, units))

    def one(row: int) -> Complex:
        found = solve(matrices[row]._atoms, units[row], lambda: together()[row], int(counts[row]))
        return from_atoms(matrices[row], found * np.float32(norms[row]))

    vectors = np.zeros((len(matrices), matrices[0].shape[1]), np.complex64)
    vectors[~np.isfinite(norms)] = np.nan
    for row in np.flatnonzero(usable).tolist():
        vectors[row] = one(row)
    return vectors
