"""Array types, named for what they hold."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.int64]
State = dict[str, NDArray[Any]]
