"""What every kind of layer provides, and the memory that it is given."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sim.arrays import Indices
from sim.learning.compiled.emitter import Code, Index, Memory, Value, Variable

NOTHING = -1  # in a table of where numbers come from: a zero
ROWS = 5  # examples in a dense layer's tile. There is room for a whole number of tiles.
_SLACK = 64
_PLACES = ("weight", "bias", "mean", "variance")  # the fields that point into the model's vector


class NotUnderstood(Exception):
    """Why a model cannot be compiled, in words that follow "the model"."""


def round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


def stride_of(size: int) -> int:
    """Zeros follow each example and stay zero, so that a vector may run past its end."""
    return round_up(size, 16) + _SLACK


def accumulators(lanes: int) -> int:
    """How many vectors fit in the registers, beside the factors of a product."""
    return 24 if lanes == 16 else 12


@dataclass(frozen=True)
class Rows:
    """Some numbers for each example of a group."""

    memory: Memory
    size: int

    def __getitem__(self, example: Index) -> Memory:
        return self.memory + example * stride_of(self.size)


@dataclass(frozen=True)
class Frame:
    """A layer's memory. `dx` and `dy` are the loss's gradients by its input `x` and output `y`."""

    code: Code
    count: Value  # of examples
    x: Rows
    y: Rows
    dx: Rows | None  # None if nothing before the layer learns
    dy: Rows
    other: Rows  # a sum's second input, and the gradient by that
    d_other: Rows | None
    learns: bool  # False if all of the layer's weights are frozen
    weights: Memory
    gradient: Memory  # to add to. For dense layers it may be `weights` itself.
    # By name and size, memory that lasts from the forward pass to the backward one.
    scratch: Callable[[str, int], Memory]
    kept: Callable[[str, int], Rows]
    temporary: Callable[[int], Memory]  # by size, memory that the next layer will overwrite


class Layer:
    """Images lie in memory as (height, width, channels), so that channels fill the vectors."""

    size: int  # of one example's output
    elementwise: ClassVar[bool] = False  # `y` may then be `x`
    keeps_its_output: ClassVar[bool] = False  # no later layer may work in place on it
    overwrites_dy: ClassVar[bool] = False  # its `dx` is its `dy`

    @property
    def multiplications(self) -> int:
        """In the forward pass of one example."""
        return 0

    @property
    def weights_read(self) -> int:
        """Once for each group of examples, whatever its size."""
        return 0

    @property
    def needs_the_whole_batch(self) -> bool:
        return False

    def in_evaluation(self) -> Layer:
        return self

    def learns(self, trainable: int) -> bool:
        """Whether any of its weights is among the first so many numbers of the model's vector."""
        starts = (getattr(self, name, None) for name in _PLACES)
        return any(start is not None and start < trainable for start in starts)

    def without_places(self) -> Layer:
        """The same for all layers that differ only in where their weights are."""
        given = {name: 0 for name in _PLACES if getattr(self, name, None) is not None}
        return replace(self, **given)  # type: ignore[type-var]

    def packing(self, lanes: int) -> Indices:
        """For each of its weights as they lie in memory, the place in the model's vector."""
        return np.empty(0, np.int64)

    def prepare(self, frame: Frame) -> None:
        """Runs whenever the weights have changed."""

    def forward(self, frame: Frame) -> None:
        raise NotImplementedError

    def infer(self, frame: Frame) -> None:
        self.in_evaluation().forward(frame)

    def backward(self, frame: Frame) -> None:
        raise NotImplementedError


def add_outer_product(
    sums: list[list[Variable]], left: Iterable[Value], right: list[Value]
) -> None:
    """`left` is best a generator: loaded all at once, it would not fit in the registers."""
    for row, factor in zip(sums, left, strict=True):
        for each, vector in zip(row, right, strict=True):
            each.add_product(factor, vector)


def padded(places: Indices, *shape: int) -> Indices:
    room = [(0, wanted - length) for wanted, length in zip(shape, places.shape, strict=True)]
    return np.pad(places, room, constant_values=NOTHING)


def bias_places(first: int | None, count: int, room: int) -> Indices:
    return np.full(room, NOTHING) if first is None else padded(first + np.arange(count), room)
