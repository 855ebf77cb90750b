"""Array types, named for what they hold, and the energy of a signal."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.int64]
State = dict[str, NDArray[Any]]


def arrays_under(prefix: str, state: State) -> State:
    return {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}


def energy(signals: Complex) -> Real:
    """‖·‖² along the last axis, in float64 so that it neither overflows nor vanishes."""
    parts = np.ascontiguousarray(signals, np.complex128).view(np.float64)
    return np.vecdot(parts, parts)
