"""From arrays to a Dataset."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.data.dataset import Dataset

Split = tuple[NDArray[Any], NDArray[Any]]  # inputs and labels


def assemble(train: Split, test: Split) -> Dataset:
    arrays: list[NDArray[Any]] = []
    for inputs, labels in (train, test):
        arrays += np.ascontiguousarray(inputs), np.ascontiguousarray(labels, np.int64)
    train_inputs, train_labels, test_inputs, test_labels = arrays
    classes = int(train_labels.max()) + 1
    return Dataset(train_inputs, train_labels, test_inputs, test_labels, classes, checksum(*arrays))


def checksum(*arrays: NDArray[Any]) -> str:
    """It is stored with every run, so the way it is computed must never change."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype.name} {' '.join(map(str, array.shape))}\n".encode())
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()
