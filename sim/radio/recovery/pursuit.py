"""Sparse recovery: an x with at most `sparsity` entries that makes ‖Ax − y‖ small.

The pursuits never form the residual r. They keep its correlation with the atoms, Aᴴr, so that a
step costs one row of the Gram matrix.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from sim.arrays import Complex, Indices, energy
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parts.traits import PartTraits
from sim.radio.recovery.atoms import Atoms, gram_fits
from sim.radio.recovery.draws import cost_of_products, dense_bytes, matrices_of
from sim.radio.recovery.matrices import Matrix, for_each_row
from sim.radio.transmitter import largest

STEPS_PER_ATOM = 10  # matching pursuit may pick the same atoms for ever, so it needs a bound
_BYTES_IN_A_ROUND = 1.2e10  # that a core reads in the time of a round of the paper's BLUE
_ZERO = 1e-13  # of ‖y‖²: below this, what an atom explains is float32 rounding


def _atoms_to_find(run: RunFacts) -> int:
    """K·S, unless the clients are told apart."""
    summed = "combiner" in run.unused
    return (run.config.sparsity or 0) * (run.config.clients_per_round if summed else 1)


def _gram_bytes(run: RunFacts) -> int:
    kept = matrices_of(run.config).keeps_gram and gram_fits(run.length)
    return 8 * run.length**2 if kept else 0


def _thresholding_bytes(run: RunFacts) -> int:
    """With the Gram matrix of the support."""
    most = 2 * dense_bytes(run) if matrices_of(run.config).is_dense else 2500 * run.length
    return _gram_bytes(run) + min(16 * _atoms_to_find(run) ** 2, most)


def _basis_bytes(run: RunFacts) -> int:
    return (
        _gram_bytes(run) + 8 * min(_atoms_to_find(run), run.config.measurements or 0) * run.length
    )


def _round_cost(run: RunFacts) -> float:
    """Without a Gram matrix, each atom that is picked takes a pass over a whole dense matrix."""
    config, passes = run.config, 0
    if matrices_of(config).is_dense and not _gram_bytes(run):
        passes = (config.sparsity or 0) * (
            config.clients_per_round if config.scheme != "sum-same" else 1
        )
    return cost_of_products(run) + passes * dense_bytes(run) / _BYTES_IN_A_ROUND


_PURSUIT = functools.partial(
    PartTraits, takes_all_rows=True, on_large_models="slow", round_cost=_round_cost
)


@_PURSUIT(reads={"iht_iterations"}, memory_bytes=_thresholding_bytes)
def mp_iht(
    matrices: Sequence[Matrix], symbols: Complex, counts: Indices, config: Config
) -> Complex:
    """The paper's recovery. From K matrices, `symbols`, (K, T), and `counts`, (K,), to (K, N)."""
    return pursue_and_threshold(matrices, symbols, counts, config.iht_iterations)


def pursue_and_threshold(
    matrices: Sequence[Matrix], symbols: Complex, counts: Indices, iterations: int = 100
) -> Complex:
    """Matching pursuit, then iterative hard thresholding from its solution, for each row."""

    def solve(
        atoms: Atoms, unit: Complex, adjoint: Callable[[], Complex], sparsity: int
    ) -> Complex:
        correlation = adjoint()
        start = matching_pursuit(atoms, correlation, sparsity)
        return hard_thresholding(atoms, unit, start, correlation, sparsity, iterations)

    return for_each_row(solve, matrices, symbols, counts)


@_PURSUIT(memory_bytes=_basis_bytes)
def omp(matrices: Sequence[Matrix], symbols: Complex, counts: Indices) -> Complex:
    """Orthogonal matching pursuit for each row. It picks at most T atoms: they explain any y."""
    return for_each_row(_orthogonal_pursuit, matrices, symbols, counts)


def matching_pursuit(atoms: Atoms, correlation: Complex, sparsity: int) -> Complex:
    """The atoms' coefficients x, with at most `sparsity` distinct atoms, for a y of norm 1.

    `correlation` comes in as Aᴴy and is left as Aᴴ(y − Ax).
    """
    from sim.radio.recovery.kernels import subtract_and_score

    weights = 1 / atoms.squared_norms
    scores = np.abs(correlation) ** 2 * weights
    coefficients = np.zeros_like(correlation)
    picked = set()
    for _ in range(STEPS_PER_ATOM * sparsity):
        best = int(scores.argmax())
        if scores[best] <= _ZERO:
            break
        amount = correlation[best] * weights[best]
        coefficients[best] += amount
        subtract_and_score(correlation, atoms.overlaps(best), amount, weights, scores)
        picked.add(best)
        if len(picked) == sparsity:
            break
    return coefficients


def hard_thresholding(
    atoms: Atoms, symbols: Complex, start: Complex, gradient: Complex, sparsity: int, steps: int
) -> Complex:
    """`steps` times x ← the largest entries of x + Aᴴ(y − Ax). `gradient` is that term at `start`.

    Steps that provably keep the support are taken on the support alone, where their cost
    of S² each is the lower.
    """
    from sim.radio.recovery.kernels import descend_on_support

    support: Indices = np.flatnonzero(start != 0)
    values = start[support]
    residual = symbols - atoms.combine(support, values)
    widest = float(atoms.squared_norms.max())
    while steps:
        taken = 0
        if len(support) == sparsity and sparsity**2 <= atoms.product_cost:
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


def _orthogonal_pursuit(
    atoms: Atoms, _symbols: Complex, adjoint: Callable[[], Complex], sparsity: int
) -> Complex:
    from sim.radio.recovery.kernels import subtract_and_score

    target = adjoint()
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
