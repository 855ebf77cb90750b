"""Calling a network's machine code, with memory of the right sizes."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.learning.compiled.elementwise import Dropout
from sim.learning.compiled.emitter import FLOAT, INDEX, Code
from sim.learning.compiled.layer import ROWS, round_up, stride_of
from sim.learning.compiled.machine import MachineCode
from sim.learning.compiled.network import Network
from sim.learning.compiled.program import Program
from sim.learning.sgd import Sgd

_CACHE_LINE = 16  # numbers


def aligned_zeros(size: int) -> Real:
    room = np.zeros(size + _CACHE_LINE, np.float32)
    return room[-(room.ctypes.data // 4) % _CACHE_LINE :][:size]


class Compiled:
    """A network's functions. Threads share them."""

    def __init__(self, network: Network, lanes: int) -> None:
        self.program = Program(network, lanes)
        self._code = MachineCode(self.program.module)
        self.prepare, self.infer, self.learn = map(
            self._code.function, ("prepare", "infer", "learn")
        )
        network, targets = self.program.network, self.program.targets
        self._returned = targets[: network.size + network.statistics]
        self.counters = targets[list(network.counters)]
        self.trainable = self.pack(np.ones(network.size, np.float32))  # 1 at each such weight

    def pack(self, values: Real) -> Real:
        """`values` is the network's vector, or its start."""
        packed = aligned_zeros(self.program.packed_size)
        packed[self.program.targets[: len(values)]] = values
        packed[-1] = 0  # padding, where the weights that no layer uses have just landed
        return packed

    def unpack(self, packed: Real) -> Real:
        """The weights and the running statistics."""
        return np.take(packed, self._returned)


compiled = functools.lru_cache(maxsize=8)(Compiled)


class Runner:
    """One thread's weights and memory. After a NaN it is not used again, since that may stay."""

    def __init__(self, code: Compiled) -> None:
        self._code, program = code, code.program
        self._network = network = program.network
        self._group, self._whole_batches = network.group, network.needs_the_whole_batch
        self.weights, self.gradient = (aligned_zeros(program.packed_size) for _ in range(2))
        self._fixed = [*map(aligned_zeros, (program.scratch.size, program.passes.temporary_size))]
        self._inputs, self._inputs_address = np.empty(0), 0
        self._make_room(self._group)

    def logits(self, inputs: NDArray[Any], indices: Indices) -> Real:
        for *_, mask in self._dropouts:
            mask[:] = 1
        found = np.empty((len(indices), self._logits.shape[1]), np.float32)
        memory = *self._addresses, self._address_of(inputs), inputs.itemsize
        for rows, count in self._groups(indices, self._group):
            self._code.infer(*memory, count, 0)
            found[rows] = self._logits[:count]
        return found

    def add_gradient(
        self,
        inputs: NDArray[Any],
        indices: Indices,
        labels: NDArray[Any],
        scale: float,
        rng: np.random.Generator,
        to_weights: bool = False,
    ) -> None:
        """Add `scale` times that of the summed loss, and move the running statistics.

        `to_weights` is only for dense layers, and for no more examples than one group.
        """
        group = len(indices) if self._whole_batches else self._group
        if group > len(self._indices):
            self._make_room(round_up(group, ROWS))
        weights, gradient, *rest = self._addresses
        target = weights if to_weights else gradient
        memory = weights, target, *rest, self._address_of(inputs), inputs.itemsize
        for rows, count in self._groups(indices, group):
            self._labels[:count] = labels[rows]
            for layer, draws, mask in self._dropouts:
                mask[:count] = layer.draw(rng, count).reshape(count, -1)[:, draws]
            self._code.learn(*memory, count, scale)
        if len(counters := self._code.counters):  # once averaged, they are no longer whole
            self.weights[counters] = self.weights[counters].round() + 1

    def _make_room(self, examples: int) -> None:
        program, layers = self._code.program, self._network.layers
        self._all_rows = aligned_zeros(examples * program.rows.size)
        self._indices = np.zeros(examples, np.int64)
        self._labels: NDArray[Any] = np.zeros(examples, np.int64)
        if self._network.real_targets:
            self._labels = np.zeros((examples, layers[-1].size), np.float32)
        # Asking an array for its address takes microseconds, and a step may take under a hundred.
        arrays = self.weights, self.gradient, *self._fixed, self._all_rows, self._indices
        self._addresses = [*(each.ctypes.data for each in (*arrays, self._labels)), examples]
        self._logits = self._rows(program.logits, layers[-1].size)
        self._dropouts = [
            (layer, np.array(layer.draws), self._rows(program.start_of_kept(i, "mask"), layer.size))
            for i, layer in enumerate(layers)
            if isinstance(layer, Dropout)
        ]

    def _address_of(self, inputs: NDArray[Any]) -> int:
        if inputs is not self._inputs:
            if inputs[0].size != self._network.inputs:
                raise ValueError(f"the network cannot read inputs of the shape {inputs.shape}")
            self._inputs, self._inputs_address = inputs, inputs.ctypes.data
        return self._inputs_address

    def _groups(self, indices: Indices, group: int) -> Iterator[tuple[slice, int]]:
        self._code.prepare(*self._addresses, None, 0, 0, 0)
        for first in range(0, len(indices), group):
            count = min(group, len(indices) - first)
            rows = slice(first, first + count)
            self._indices[:count] = indices[rows]
            yield rows, count

    def _rows(self, start: int, size: int) -> Real:
        examples, stride = len(self._indices), stride_of(size)
        rows = self._all_rows[examples * start :][: examples * stride]
        return rows.reshape(-1, stride)[:, :size]


@functools.lru_cache(maxsize=8)
def descent(sgd: Sgd, lanes: int, all_learn: bool) -> MachineCode:
    """`descend(weights, step, start, velocity, trainable, length, rate)`. It clears `step`."""
    module = ir.Module()
    code = Code(module, "descend", [*[[FLOAT]] * 5, INDEX, FLOAT], lanes)
    weights, steps, start, velocity, trainable, length, rate = code.arguments
    for at in code.loop(length, lanes):
        here = at, lanes
        before = velocity[here] if sgd.momentum else None
        step = sgd.full_step(weights[here], steps[here], rate, start[here], before)
        if not all_learn:
            step = trainable[here].compare("==", 0.0).choose(0.0, step)
        weights[here] -= step
        steps[here] = code.number(0.0)
        if sgd.momentum:
            velocity[here] = step
    code.end()
    return MachineCode(module)
