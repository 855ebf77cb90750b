"""The compiled engine: SGD around a network's machine code, one client per thread."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.jit.numba_private import LANES
from sim.learning.assignments import Assignment, Batch
from sim.learning.compiled.convolution import Convolution
from sim.learning.compiled.network import Network
from sim.learning.compiled.runner import Runner, aligned_zeros, compiled, descent
from sim.learning.inputs import Conversion
from sim.learning.kernel_engine import KernelEngine
from sim.learning.sgd import Sgd

if TYPE_CHECKING:
    from sim.data.dataset import Dataset


class CompiledEngine(KernelEngine):
    name = "compiled"

    def __init__(
        self,
        network: Network,
        dataset: Dataset,
        threads: int = 1,
        sgd: Sgd | None = None,
        convert: Conversion | None = None,
        lanes: int = LANES,
    ) -> None:
        super().__init__(dataset, threads, sgd, convert)
        self.code = compiled(network, lanes)
        self._outputs = network.layers[-1].size
        self._descent = descent(self._sgd, lanes)
        self._move = self._descent.function("descend")
        self._idle: list[Runner] = []
        # Up to this batch size, the backward pass itself takes the step.
        dense = not any(isinstance(layer, Convolution) for layer in network.layers)
        self._direct = network.group if dense and self._sgd == Sgd() else 0

    def as_the_module_gives(self, logits: Real) -> Real:
        if not self.code.program.network.ends_in_log_softmax:
            return logits
        return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)

    def _pack(self, weights: Real) -> Real:
        return self.code.pack(weights)

    def _descend(self, start: Real, work: Assignment, rate: float) -> Real:
        rng = np.random.default_rng(work.seed)
        extra = None if work.correction is None else self._pack(rate * work.correction)
        velocity = aligned_zeros(len(start) if self._sgd.momentum else 0)
        with self._runner(start) as runner:
            memory = [
                each.ctypes.data for each in (runner.weights, runner.gradient, start, velocity)
            ]
            for batch in work.batches:
                direct = len(batch) <= self._direct
                scale = (-rate if direct else rate) / len(batch)
                runner.add_gradient(*self._examples(batch), scale, rng, direct)
                if extra is not None and direct:
                    runner.weights -= extra
                elif extra is not None:
                    runner.gradient += extra
                if not direct:
                    self._move(*memory, len(start), rate)
            runner.weights -= start
            return self.code.unpack(runner.weights)

    def _gradient(self, packed: Real, batch: Batch, seed: int) -> Real:
        with self._runner(packed) as runner:
            runner.add_gradient(*self._examples(batch), 1 / len(batch), np.random.default_rng(seed))
            gradient = self.code.unpack(runner.gradient)
            runner.gradient[:] = 0
            return gradient

    def _examples(self, batch: Batch) -> tuple[NDArray[Any], Indices, NDArray[Any]]:
        data = self._dataset
        return *self._read(data.train_inputs, batch), data.train_answers[batch.examples]

    def _write_logits(
        self, packed: Real, inputs: NDArray[Any], indices: Indices, logits: Real
    ) -> None:
        with self._runner(packed) as runner:
            logits[:] = runner.logits(inputs, indices)

    @contextlib.contextmanager
    def _runner(self, packed: Real) -> Iterator[Runner]:
        """One that no other thread is using. Touching fresh pages for every client is slow."""
        try:
            runner = self._idle.pop()
        except IndexError:
            runner = Runner(self.code)
        runner.start(packed)
        yield runner
        self._idle.append(runner)
