"""What the simulation needs of a data set."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sim.arrays import Indices


@dataclass(frozen=True)
class DataInfo:
    """Enough to check a run without loading the examples."""

    input_shape: tuple[int, ...]
    class_counts: tuple[int, ...]  # training examples in each class
    nbytes: int


@dataclass(frozen=True)
class Dataset:
    """Examples, possibly read-only and shared between processes.

    Inputs are C-contiguous (examples, *input_shape), with images as (channels, height, width).
    uint8 stands for value / 255, and float32 is used as it is. Labels are int64 from 0.
    """

    train_inputs: NDArray[Any]
    train_labels: Indices
    test_inputs: NDArray[Any]
    test_labels: Indices
    classes: int
    checksum: str  # of the examples, however their files were packed
