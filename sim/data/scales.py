"""Noticing that only one split was divided by 255, or standardised."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.errors import InputError, InputWarning

_SAMPLE = 2000
_FEWEST = 10  # with fewer values or examples, two splits may well differ by chance
_NO_ACCIDENT = 30  # times as large


def check_scales(train: NDArray[Any], test: NDArray[Any]) -> None:
    """Compare each example's least and greatest value, in the middle 80% of the examples.

    A smaller difference only gets a warning, since a shifted test set may be the point of a study.
    """
    if min(train.size, test.size) < _FEWEST:
        return
    ends = np.array([_ends(train), _ends(test)])  # (split, least or greatest, quantile)
    sizes = np.abs(ends).max(axis=1)
    gaps = ends[:, :, 0].max(axis=0) - ends[:, :, 2].min(axis=0)
    message = (
        "the training and test inputs are on different scales: a typical example spans {:.3g} to "
        "{:.3g} in x_train, and {:.3g} to {:.3g} in x_test. Scale both in the same way"
    ).format(*ends[:, :, 1].ravel())
    if 0 < _NO_ACCIDENT * sizes.max(axis=1).min() <= sizes[:, 1].max() and gaps.max() > 0:
        raise InputError(message)
    if min(len(train), len(test)) >= _FEWEST and gaps.max() > 0.25 * np.ptp(ends):
        warnings.warn(message, InputWarning, stacklevel=1)


def _ends(inputs: NDArray[Any]) -> NDArray[np.float64]:
    rows = inputs.reshape(len(inputs), -1)[:: max(1, len(inputs) // _SAMPLE)]
    ends = np.array([rows.min(axis=1), rows.max(axis=1)], float)
    return np.quantile(ends, (0.1, 0.5, 0.9), axis=1).T
