"""Where a module's tensors are in the vector that a compiled network is given."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import nn

from sim.arrays import Real
from sim.learning.compiled.layer import NotUnderstood
from sim.learning.weights import trainable


class ModelVector:
    """The weights, the running statistics, and then the frozen tensors as layers ask for them."""

    def __init__(self, module: nn.Module, statistics: Iterable[str]) -> None:
        buffers = [module.get_buffer(name) for name in statistics]
        given = [*trainable(module).values(), *buffers]
        *starts, self._end = np.cumsum([0, *(each.numel() for each in given)]).tolist()
        self._starts = dict(zip(map(id, given), starts, strict=True))
        self._statistics = set(map(id, buffers))
        self._unclaimed = {id(each) for each in (*module.parameters(), *module.buffers())}
        self._frozen: list[Real] = []
        self.counters: list[int] = []

    @property
    def constants(self) -> Real:
        return np.concatenate([np.empty(0, np.float32), *self._frozen])

    def claim(self, tensor: Any, changes: bool = False) -> int:
        """Its start. Each tensor serves one layer, which `changes` it if it is a statistic."""
        if id(tensor) not in self._unclaimed or (changes and id(tensor) not in self._statistics):
            raise NotUnderstood(
                "uses a layer or a weight twice, or has a weight that is no parameter"
            )
        self._unclaimed.remove(id(tensor))
        if id(tensor) in self._starts:
            return int(self._starts[id(tensor)])
        self._frozen.append(tensor.detach().numpy().ravel())
        self._end += tensor.numel()
        return int(self._end - tensor.numel())

    def counts(self, result: Any, tensor: Any = None, other: Any = None, **named: Any) -> bool:
        """Whether that sum is one more on a count of batches, as BatchNorm keeps. It is noted."""
        is_count = (
            id(tensor) in self._statistics and tensor.dtype == torch.int64 and not tensor.ndim
        )
        if is_count and result is tensor and type(other) is int and other == 1 and not named:
            self.counters.append(self.claim(tensor))
            return True
        return False
