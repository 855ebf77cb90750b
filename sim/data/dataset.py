"""What the simulation needs of a data set."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.data.account import some
from sim.data.checksum import checksum


@dataclass(frozen=True, eq=False)
class DataInfo:
    """Enough to check a run without the examples."""

    input_shape: tuple[int, ...]
    class_counts: tuple[int, ...]  # training examples in each class
    nbytes: int
    counts_are_exact: bool = True
    pixels: bool = True  # whether the inputs are bytes
    whole: bool = True  # whether they are whole numbers
    real_targets: int = 0  # of an example. The classes are then quantiles of the first.
    optimum: Real | None = None
    # The rest is known of the user's own data only.
    extremes: Real | None = None  # two examples: the least and the greatest value at each place
    labels: Indices | None = None
    client_ids: Indices | None = None
    clients: int = 0
    ids_checksum: str | None = None
    checksum: str = ""
    corrections: frozenset[str] = frozenset()
    account: tuple[str, ...] = ()

    @property
    def outputs(self) -> int:
        """How many numbers a model gives for an example."""
        return self.real_targets or len(self.class_counts)

    @property
    def test_examples(self) -> int:
        each = math.prod(self.input_shape) * (1 if self.pixels else 4)
        return max(self.nbytes // each - sum(self.class_counts), 0)

    def labels_or_stand_in(self) -> Indices:
        """A named set's labels are not at hand, but the sizes of its classes are."""
        if self.labels is not None:
            return self.labels
        return np.repeat(np.arange(len(self.class_counts)), self.class_counts)


@dataclass(frozen=True)
class Dataset:
    """Examples, possibly read-only and shared between processes.

    Inputs are C-contiguous (examples, *input_shape), with images as (channels, height, width).
    uint8 stands for value / 255, and float32 is used as it is. Labels are int64 from 0.
    Real targets are float32 (examples, targets). With them, the labels number the quantiles of the
    first target, and serve only to split and deal the examples.
    """

    train_inputs: NDArray[Any]
    train_labels: Indices
    test_inputs: NDArray[Any]
    test_labels: Indices
    classes: int
    checksum: str  # of the examples, however their files were packed
    client_ids: Indices | None = None  # for each training example, a number below `clients`
    clients: int = 0
    class_names: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # on how the user's data was understood
    corrections: frozenset[str] = frozenset()  # of earlier readings of it: see revisions.py
    train_targets: Real | None = None
    test_targets: Real | None = None
    optimum: Real | None = None  # a model's best weights, in float64

    @property
    def outputs(self) -> int:
        return self.classes if self.train_targets is None else self.train_targets.shape[1]

    @property
    def train_answers(self) -> NDArray[Any]:
        """What a model is to learn: the real targets, or else the labels."""
        return self.train_labels if self.train_targets is None else self.train_targets

    @property
    def test_answers(self) -> NDArray[Any]:
        return self.test_labels if self.test_targets is None else self.test_targets

    def with_test_examples(self, count: int) -> "Dataset":
        """With only the first few of them."""
        names = ("test_inputs", "test_labels", "test_targets")
        arrays = ((name, getattr(self, name)) for name in names)
        return dataclasses.replace(self, **{k: x[:count] for k, x in arrays if x is not None})

    def account(self) -> list[str]:
        """Lines that say how it was read and what it holds."""
        inputs, names = self.train_inputs, self.class_names
        scale = "divided by 255" if inputs.dtype.kind == "u" else "used as they are"
        renamed = any(each != str(index) for index, each in enumerate(names))
        answers = f"classes: {self.classes}" + f" ({some(names)})" * renamed
        if (targets := self.train_targets) is not None:
            answers = f"real targets: {self.outputs}, from {targets.min():g} to {targets.max():g}"
        return [
            *self.remarks,
            f"examples: {len(inputs):,} for training and {len(self.test_inputs):,} for testing",
            f"inputs: {' × '.join(map(str, inputs.shape[1:]))}, {scale}",
            answers,
            *([] if self.optimum is None else [f"optimum: {self.optimum.size:,} weights"]),
            *[f"clients: {self.clients:,}"] * bool(self.clients),
        ]

    def evaluated(self, held_out: Indices | None) -> tuple[NDArray[Any], Indices, Indices]:
        """Inputs, labels, and which of them count: the test set, or a part of the training set."""
        if held_out is None:
            return self.test_inputs, self.test_labels, np.arange(len(self.test_inputs))
        return self.train_inputs, self.train_labels, held_out

    @functools.cached_property
    def info(self) -> DataInfo:
        splits, ids = (self.train_inputs, self.test_inputs), self.client_ids
        ends = np.array([end for each in splits for end in (each.min(axis=0), each.max(axis=0))])
        pieces = (x for each in splits for x in np.array_split(each, 1 + each.size // 2**20))
        return DataInfo(
            self.train_inputs.shape[1:],
            tuple(np.bincount(self.train_labels).tolist()),
            sum(each.nbytes for each in splits),
            pixels=ends.dtype == np.uint8,
            whole=ends.dtype == np.uint8 or all((x == x.round()).all() for x in pieces),
            real_targets=0 if self.train_targets is None else self.outputs,
            optimum=self.optimum,
            extremes=np.array([ends.min(axis=0), ends.max(axis=0)], np.float32),
            labels=self.train_labels,
            client_ids=ids,
            clients=self.clients,
            ids_checksum=None if ids is None else checksum(ids),
            checksum=self.checksum,
            corrections=self.corrections,
            account=tuple(self.account()),
        )
