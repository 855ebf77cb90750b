"""The inner loops of sparse recovery."""

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.jit import kernel


@kernel(fastmath=True)
def subtract_and_score(
    correlation: Complex, overlaps: Complex, amount: complex, weights: Real, scores: Real
) -> None:
    """Take `amount` of one atom out of `correlation`, and rate what each atom would now explain."""
    for i in range(len(correlation)):
        left = correlation[i] - amount * overlaps[i]
        correlation[i] = left
        scores[i] = (left.real * left.real + left.imag * left.imag) * weights[i]


@kernel
def hermitian_block(matrix: Complex, support: Indices) -> Complex:
    """The rows and columns `support` of a Hermitian matrix too large for the cache: reads half."""
    block = np.empty((len(support), len(support)), np.complex64)
    for i in range(len(support)):
        row = matrix[support[i]]
        for j in range(i, len(support)):
            block[i, j] = row[support[j]]
    for i in range(len(support)):
        for j in range(i):
            block[i, j] = block[j, i].conjugate()
    return block


@kernel(fastmath=True)
def descend_on_support(
    overlaps_real: Real,
    overlaps_imag: Real,
    values: Complex,
    gradient: Complex,
    residual_energy: float,
    largest_squared_norm: float,
    steps: int,
) -> int:
    """Take up to `steps` IHT steps in place, while the support cannot change. Returns how many.

    Off the support, a step's candidate is a_jᴴr, which is at most ‖a_j‖·‖r‖. While every value on
    the support stays above that, thresholding would keep the same support.
    """
    size = len(values)
    change_real, change_imag = np.empty(size, np.float32), np.empty(size, np.float32)
    slack = 1e-5 * residual_energy  # the energy is tracked by differences, in float32
    for step in range(steps):
        bound = largest_squared_norm * (residual_energy + slack)
        for i in range(size):
            moved = values[i] + gradient[i]
            if not moved.real * moved.real + moved.imag * moved.imag > bound:
                return step
        change_real[:] = 0
        change_imag[:] = 0
        for j in range(size):
            real, imag = gradient[j].real, gradient[j].imag
            for i in range(size):
                change_real[i] += real * overlaps_real[j, i] - imag * overlaps_imag[j, i]
                change_imag[i] += real * overlaps_imag[j, i] + imag * overlaps_real[j, i]
        for i in range(size):
            real, imag = gradient[i].real, gradient[i].imag
            residual_energy -= real * (2 * real - change_real[i]) + imag * (
                2 * imag - change_imag[i]
            )
            values[i] += gradient[i]
            gradient[i] -= complex(change_real[i], change_imag[i])
    return steps
