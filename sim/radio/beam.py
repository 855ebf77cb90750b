"""The receive beam that makes the weakest of several links as strong as it can."""

import numpy as np

from sim.arrays import Complex, Real

_STARTS = 4
_STEPS = 100
_SETTLED = 1e-3  # the share by which a step must raise the weakest gain


def max_min_beam(channels: Complex, rng: np.random.Generator) -> Complex:
    """Find a receive beam f of norm 1 with a large min_k |fᴴa_k|.

    The problem is NP-hard. Successive convex approximation finds a local optimum from each of a
    few starts, within the span of the channels.

    Args:
        channels: (M, K), with the columns a_k.
        rng: Draws the starts.

    Returns:
        (M,), the beam f.
    """
    basis, reduced = np.linalg.qr(channels.astype(complex))
    norms = np.linalg.norm(reduced, axis=0)
    directions, needed = reduced / norms, norms.min() / norms
    starts = np.exp(2j * np.pi * rng.random((_STARTS, len(norms))))
    found = (_climb(directions, needed, directions @ (needed * start)) for start in starts)
    return basis @ max(found, key=lambda pair: pair[0])[1]


def _climb(directions: Complex, needed: Real, beam: Complex) -> tuple[float, Complex]:
    """With the gains' phases held, the shortest beam that has the `needed` gains is a convex
    problem. Lawson and Hanson solve such least-distance problems by non-negative least squares.
    """
    from scipy.optimize import nnls

    target = np.zeros(2 * len(beam) + 1)
    target[-1] = 1
    best = 0.0, beam / np.linalg.norm(beam)
    for _ in range(_STEPS):
        turned = directions * np.exp(-1j * np.angle(best[1].conj() @ directions))
        system = np.vstack([turned.real, turned.imag, needed])
        beam = turned @ nnls(system, target, maxiter=100 * len(needed))[0]
        beam /= np.linalg.norm(beam)
        weakest = float(np.min(np.abs(beam.conj() @ directions) / needed))
        if not weakest > best[0] * (1 + _SETTLED):
            break
        best = weakest, beam
    return best
