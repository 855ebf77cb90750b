"""The compiled engine: SGD around a network's machine code, one client per thread."""

from __future__ import annotations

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
        self.code, self._network = compiled(network, lanes), network
        self._outputs = network.layers[-1].size
        self._descent = descent(self._sgd, lanes, network.is_plain)
        self._move = self._descent.function("descend")
        self._idle: list[Runner] = []
        # Up to this batch size, the backward pass itself takes the step.
        dense = not any(isinstance(layer, Convolution) for layer in network.layers)
        self._direct = network.group if dense and network.is_plain and self._sgd == Sgd() else 0

    def as_the_module_gives(self, logits: Real) -> Real:
        if not self._network.ends_in_log_softmax:
            return logits
        return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)

    def _pack(self, weights: Real) -> Real:
        return self.code.pack(self._network.with_constants(weights))

    def _descend(self, start: Real, work: Assignment, rate: float) -> Real:
        runner, rng = self._runner(start), np.random.default_rng(work.seed)
        extra = None if work.correction is None else self.code.pack(rate * work.correction)
        velocity = aligned_zeros(len(start) if self._sgd.momentum else 0)
        arrays = runner.weights, runner.gradient, start, velocity, self.code.trainable
        memory = [each.ctypes.data for each in arrays]
        for batch in work.batches:
            if len(batch) == 1 and self._network.needs_pairs:
                continue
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
        return self._done(runner, self.code.unpack(runner.weights))

    def _gradient(self, packed: Real, batch: Batch, seed: int) -> Real:
        runner, size = self._runner(packed), self._network.size
        runner.add_gradient(*self._examples(batch), 1 / len(batch), np.random.default_rng(seed))
        found = self.code.unpack(runner.gradient)
        runner.gradient[:] = 0
        if self._network.statistics:
            found[size:] = self.code.unpack(runner.weights - packed)[size:]
        return self._done(runner, found)

    def _examples(self, batch: Batch) -> tuple[NDArray[Any], Indices, NDArray[Any]]:
        data = self._dataset
        return *self._read(data.train_inputs, batch), data.train_answers[batch.examples]

    def _write_logits(
        self, packed: Real, inputs: NDArray[Any], indices: Indices, logits: Real
    ) -> None:
        runner = self._runner(packed)
        logits[:] = self._done(runner, runner.logits(inputs, indices))

    def _runner(self, packed: Real) -> Runner:
        """One that no other thread is using. Touching fresh pages for every client is slow."""
        try:
            runner = self._idle.pop()
        except IndexError:
            runner = Runner(self.code)
        runner.weights[:] = packed
        return runner

    def _done(self, runner: Runner, result: Real) -> Real:
        if np.isfinite(result).all():
            self._idle.append(runner)
        return result
