"""Sparse recovery: an x with at most `sparsity` entries that makes ‖Ax − y‖ small.

The pursuits never form the residual r. They keep its correlation with the atoms, Aᴴr, so that a
step costs one row of the Gram matrix.
"""

from collections.abc import Callable

import numpy as np

from sim.arrays import Complex
from sim.radio.atoms import Atoms
from sim.radio.channel import energy
from sim.radio.matrices import Matrix, atoms_of, from_atoms
from sim.radio.transmitter import largest

STEPS_PER_ATOM = 10  # matching pursuit may pick the same atoms for ever, so it needs a bound
_ZERO = 1e-13  # of ‖y‖²: below this, what an atom explains is float32 rounding


def mp_iht(matrix: Matrix, symbols: Complex, sparsity: int, iterations: int = 100) -> Complex:
    """Matching pursuit, then iterative hard thresholding from its solution."""

    def solve(atoms: Atoms, unit: Complex) -> Complex:
        start, gradient = matching_pursuit(atoms, unit, sparsity)
        return hard_thresholding(atoms, unit, start, gradient, sparsity, iterations)

    return _at_unit_norm(solve, matrix, symbols)


def omp(matrix: Matrix, symbols: Complex, sparsity: int) -> Complex:
    """Orthogonal matching pursuit. It picks at most T atoms, which explain y exactly."""
    return _at_unit_norm(lambda atoms, y: _orthogonal_pursuit(atoms, y, sparsity), matrix, symbols)


def matching_pursuit(atoms: Atoms, symbols: Complex, sparsity: int) -> tuple[Complex, Complex]:
    """The atoms' coefficients x, and Aᴴ(y − Ax). Stops at `sparsity` distinct atoms."""
    from sim.radio.kernels import subtract_and_score

    correlation = atoms.correlate(symbols)
    weights = 1 / atoms.squared_norms
    scores = np.abs(correlation) ** 2 * weights
    floor = _ZERO * energy(symbols)
    coefficients = np.zeros_like(correlation)
    picked = set()
    for _ in range(STEPS_PER_ATOM * sparsity):
        best = int(scores.argmax())
        if scores[best] <= floor:
            break
        amount = correlation[best] * weights[best]
        coefficients[best] += amount
        subtract_and_score(correlation, atoms.overlaps(best), amount, weights, scores)
        picked.add(best)
        if len(picked) == sparsity:
            break
    return coefficients, correlation


def hard_thresholding(
    atoms: Atoms, symbols: Complex, start: Complex, gradient: Complex, sparsity: int, steps: int
) -> Complex:
    """`steps` times x ← the largest entries of x + Aᴴ(y − Ax). `gradient` is that term at `start`.

    Steps that provably keep the support are taken on the support alone, at a cost of S² each.
    """
    from sim.radio.kernels import descend_on_support

    support = np.flatnonzero(start != 0)
    values = start[support]
    residual = symbols - atoms.combine(support, values)
    widest = float(atoms.squared_norms.max())
    while steps:
        taken = 0
        if len(support) == sparsity:
            within = atoms.overlaps_within(support)
            parts = within.real.copy(), within.imag.copy()
            left = float(energy(residual))
            taken = descend_on_support(*parts, values, gradient[support], left, widest, steps)
        if not taken:
            candidates = gradient.copy()
            candidates[support] += values
            support = largest(candidates, sparsity)
            values, taken = candidates[support], 1
        steps -= taken
        if steps:
            residual = symbols - atoms.combine(support, values)
            gradient = atoms.correlate(residual)
    coefficients = np.zeros_like(start)
    coefficients[support] = values
    return coefficients


def _orthogonal_pursuit(atoms: Atoms, symbols: Complex, sparsity: int) -> Complex:
    from sim.radio.kernels import subtract_and_score

    target = atoms.correlate(symbols)
    correlation, weights = target.copy(), 1 / atoms.squared_norms
    scores = np.abs(correlation) ** 2 * weights
    # Row i is Aᴴq_i, where the q_i are the picked atoms made orthonormal.
    basis = np.empty((min(sparsity, atoms.shape[0]), atoms.shape[1]), np.complex64)
    picked: list[int] = []
    for size in range(len(basis)):
        best = int(scores.argmax())
        row = atoms.overlaps(best) - basis[:size, best].conj() @ basis[:size]
        novelty = row[best].real
        if scores[best] <= _ZERO or novelty * weights[best] < 1e-4:
            break
        basis[size] = row / np.sqrt(novelty)
        subtract_and_score(correlation, row, correlation[best] / novelty, weights, scores)
        picked.append(best)
    support = np.array(picked, np.intp)
    coefficients = np.zeros_like(target)
    gram = atoms.overlaps_within(support).T.astype(complex)
    coefficients[support] = np.linalg.solve(gram, target[support])
    return coefficients


def _at_unit_norm(
    solve: Callable[[Atoms, Complex], Complex], matrix: Matrix, symbols: Complex
) -> Complex:
    """Scaling y first keeps float32 squares in range, however small or large the update."""
    norm = np.sqrt(energy(symbols))
    if not 0 < norm < np.inf:
        return np.full(matrix.shape[1], 0 if norm == 0 else np.nan, np.complex64)
    coefficients = solve(atoms_of(matrix), (symbols / norm).astype(np.complex64))
    return from_atoms(matrix, coefficients) * np.float32(norm)
