"""What tells one content of arrays from another."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray


def checksum(*arrays: NDArray[Any]) -> str:
    """It is stored with every run, so the way it is computed must never change."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype.name} {' '.join(map(str, array.shape))}\n".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
