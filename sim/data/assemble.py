"""From arrays to a Dataset."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.data.checksum import checksum
from sim.data.dataset import Dataset

Split = tuple[NDArray[Any], NDArray[Any]]  # inputs and labels


def assemble(train: Split, test: Split) -> Dataset:
    arrays: list[NDArray[Any]] = []
    for inputs, labels in (train, test):
        arrays += np.ascontiguousarray(inputs), np.ascontiguousarray(labels, np.int64)
    train_inputs, train_labels, test_inputs, test_labels = arrays
    classes = int(train_labels.max()) + 1
    return Dataset(train_inputs, train_labels, test_inputs, test_labels, classes, checksum(*arrays))
