"""From arrays to a Dataset."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.data.dataset import Dataset

Split = tuple[NDArray[Any], NDArray[Any]]  # inputs and labels


def assemble(train: Split, test: Split) -> Dataset:
    """The checksum is stored with every run, so the way it is computed must never change."""
    arrays: list[NDArray[Any]] = []
    for inputs, labels in (train, test):
        arrays += np.ascontiguousarray(inputs), np.ascontiguousarray(labels, np.int64)
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype.name} {' '.join(map(str, array.shape))}\n".encode())
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
    train_inputs, train_labels, test_inputs, test_labels = arrays
    classes = int(train_labels.max()) + 1
    return Dataset(
        train_inputs, train_labels, test_inputs, test_labels, classes, digest.hexdigest()
    )
