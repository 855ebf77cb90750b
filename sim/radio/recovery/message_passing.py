"""Sparse recovery by approximate message passing, in a number of steps that does not grow with N.

On Gaussian atoms this is AMP (Donoho, Maleki and Montanari, PNAS 106(45), 2009). Rows of a DFT are
orthogonal, not independent, and get orthogonal AMP (Ma and Ping, arXiv 1602.06509). Both see x in
what behaves as Gaussian noise, and take each entry's posterior mean.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.facts import RunFacts
from sim.parts.traits import PartTraits
from sim.radio.recovery.atoms import Atoms, FourierAtoms
from sim.radio.recovery.draws import cost_of_products, matrices_of
from sim.radio.recovery.matrices import Matrix, for_each_row
from sim.radio.recovery.prior import RingPrior
from sim.radio.transmitter import largest

MOST_STEPS = 30
_SETTLED = 0.02  # a relative change in the noise that is not worth another step
_FEW_ROWS = 300
_SETBACK = 1.25  # an estimate that leaves this much more noise than an earlier one is dropped
_ROUNDING = 1e-13  # of ‖y‖²: what float32 leaves unexplained
_MOST_ONSAGER = 0.95  # from 1 on, old residuals would pile up


class Step(NamedTuple):
    """An estimate of x, and the variance of the noise in which x was seen and will be seen next."""

    support: Indices
    values: Complex
    noise: float
    next_noise: float


def _round_cost(run: RunFacts) -> float:
    """Against a pursuit, it saves with FFTs, and loses where that has a Gram matrix."""
    matrices = matrices_of(run.config)
    if not matrices.is_dense:
        return 0.05 * run.numbers_against_the_paper
    return cost_of_products(run) * (4 if matrices.keeps_gram else 1)


@PartTraits(
    takes_all_rows=True,
    on_large_models="fast",
    memory_bytes=lambda run: (12 * run.config.clients_per_round + 64) * run.length,
    round_cost=_round_cost,
)
def amp(matrices: Sequence[Matrix], symbols: Complex, counts: Indices) -> Complex:
    """The `counts` largest entries of each row's posterior mean."""
    return for_each_row(_solve, matrices, symbols, counts)


def passes(atoms: Atoms, symbols: Complex, count: int) -> Iterator[Step]:
    """The steps, without end, for a y of norm 1.

    With δ the share of the DFT's rows, and b the denoiser's divergence over T, orthogonal AMP is

        z ← (y − Ax̂ + b·(1 − δ)·z) / (1 − bδ)
        r ← (x̂ − bδ·r) / (1 − bδ) + Aᴴz / ‖a‖²

    and AMP is the same with δ = 0.
    """
    rows, length = atoms.shape
    products = atoms.folded if isinstance(atoms, FourierAtoms) else atoms
    share = atoms.folded.share if isinstance(atoms, FourierAtoms) else 0.0
    weights: Real = 1 / atoms.squared_norms
    total = float(weights.mean())  # ‖x‖², if y had no noise
    # Most of it starts in the ring, since learning can shrink a radius but not make one from 0.
    prior = RingPrior(count, length, math.sqrt(0.8 * total / count), 0.2 * total / count)
    seen = products.correlate(symbols) * weights
    corrected = symbols
    noise = total / rows * max(1 - share, _ROUNDING)
    while True:
        magnitudes = np.abs(seen)
        support = np.flatnonzero(magnitudes > prior.threshold(noise))
        sizes = magnitudes[support].astype(float)
        prior.learn(sizes, noise)
        means, variances = prior.denoise(sizes, noise)
        values = seen[support] * (means / sizes).astype(np.float32)

        onsager = min(float(variances.sum()) / noise / rows, _MOST_ONSAGER)
        boost = 1 / (1 - onsager * share)
        residual = symbols - products.combine(support, values)
        corrected = residual + onsager * (1 - share) * corrected
        corrected *= boost
        # The residual stands for the channel's noise. It errs high, which keeps δ near 1 stable.
        left = float((1 - share) * energy(corrected) + share * energy(residual))
        step = Step(support, values, noise, total / rows * max(left, _ROUNDING))
        yield step

        noise = step.next_noise
        news = products.correlate(corrected)
        news *= weights
        seen *= 1 - boost
        seen += news
        seen[support] += boost * values


def _solve(
    atoms: Atoms, symbols: Complex, _adjoint: Callable[[], Complex], sparsity: int
) -> Complex:
    coefficients = np.zeros(atoms.shape[1], np.complex64)
    if not (count := min(sparsity, len(coefficients))):
        return coefficients
    # With few rows the noise moves erratically: it may pause by chance, or rise again.
    settled = _SETTLED * min(len(symbols) / _FEW_ROWS, 1)
    least = math.inf
    for step in itertools.islice(passes(atoms, symbols, count), MOST_STEPS):
        least = min(least, step.next_noise)
        if step.next_noise <= _SETBACK * least:
            best = step
        if abs(step.next_noise - step.noise) <= settled * step.noise:
            break
    kept = largest(best.values, min(count, len(best.values)))
    coefficients[best.support[kept]] = best.values[kept]
    return coefficients
