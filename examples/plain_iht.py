"""A recovery algorithm: iterative hard thresholding from zero, with a normalised step."""

import numpy as np
from pydantic import PositiveInt

from airsweep import Matrix


def iht(
    matrix: Matrix, symbols: np.ndarray, sparsity: int, *, steps: PositiveInt = 20
) -> np.ndarray:
    step_size = 0.5 / np.mean(matrix.column_norms**2)
    vector = np.zeros(matrix.shape[1], np.complex64)
    for _ in range(steps):
        vector += step_size * matrix.adjoint(symbols - matrix.forward(vector))
        vector[np.argsort(np.abs(vector))[:-sparsity]] = 0
    return vector
