"""What every kind of layer provides, and the memory that it is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sim.arrays import Indices
from sim.learning.compiled.emitter import Code, Index, Memory, Value

NOTHING = -1  # in a table of where numbers come from: a zero
ROWS = 5  # examples in a dense layer's tile. There is room for a whole number of tiles.
_SLACK = 64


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
    weights: Memory
    gradient: Memory  # to add to. For dense layers it may be `weights` itself.
    # By name and size, memory that lasts from the forward pass to the backward one.
    scratch: Callable[[str, int], Memory]
    kept: Callable[[str, int], Rows]


class Layer:
    """Images lie in memory as (height, width, channels), so that channels fill the vectors."""

    size: int  # of one example's output
    elementwise: ClassVar[bool] = False

    @property
    def multiplications(self) -> int:
        """In the forward pass of one example."""
        return 0

    def packing(self, lanes: int) -> Indices:
        """For each of its weights as they lie in memory, the place in the model's vector."""
        return np.empty(0, np.int64)

    def prepare(self, frame: Frame) -> None:
        """Runs whenever the weights have changed."""

    def forward(self, frame: Frame) -> None:
        raise NotImplementedError

    def backward(self, frame: Frame) -> None:
        raise NotImplementedError


def padded(places: Indices, *shape: int) -> Indices:
    room = [(0, wanted - length) for wanted, length in zip(shape, places.shape, strict=True)]
    return np.pad(places, room, constant_values=NOTHING)


def bias_places(first: int | None, count: int, room: int) -> Indices:
    return np.full(room, NOTHING) if first is None else padded(first + np.arange(count), room)
