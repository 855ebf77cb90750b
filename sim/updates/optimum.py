"""How far a model's objective is above that of the best weights, which its data set gives."""

from typing import Any

import numpy as np
import torch

from sim.arrays import Real
from sim.data.dataset import Dataset
from sim.global_generators import GlobalGenerators
from sim.learning.batch_sizes import EVALUATION_BATCH
from sim.learning.devices import reproducible
from sim.learning.inputs import Conversion, in_unit_range
from sim.learning.models import Model
from sim.learning.weights import as_one_tensor, set_values, trainable
from sim.own_metrics import collecting
from sim.updates.in_a_step import LocalLoss


class ExactObjective:
    """The mean local loss on the whole training set, with weight decay, in double precision.

    Near the optimum, single precision would round the gap to nothing, or to less.
    """

    def __init__(
        self,
        model: Model,
        dataset: Dataset,
        convert: Conversion | None,
        loss: LocalLoss,
        weight_decay: float,
    ) -> None:
        self._module = model.module().double().eval()
        self._dataset, self._convert = dataset, convert or in_unit_range
        self._loss, self._weight_decay = loss, weight_decay

    def at(self, weights: Real) -> float:
        with torch.no_grad():
            return float(self._value(weights))

    def slope_at(self, weights: Real) -> float:
        """The norm of its gradient."""
        parameters = list(trainable(self._module).values())
        with torch.enable_grad():
            slopes = torch.autograd.grad(self._value(weights), parameters, materialize_grads=True)
        return float(sum(each.square().sum() for each in slopes)) ** 0.5

    def _value(self, weights: Real) -> Any:
        data = self._dataset
        set_values(self._module, np.asarray(weights, np.float64))
        pieces = np.array_split(data.train_inputs, 1 + len(data.train_inputs) // EVALUATION_BATCH)
        with reproducible(torch.device("cpu")), GlobalGenerators(0).in_use(), collecting(None):
            outputs = torch.cat([self._module(_exact(self._convert(each))) for each in pieces])
            flat = as_one_tensor(self._module)
            loss = self._loss.measure(outputs, _exact(data.train_answers), flat)
            return loss + self._weight_decay / 2 * flat.square().sum()


def _exact(array: Any) -> torch.Tensor:
    """Classes and tokens stay whole numbers."""
    return torch.tensor(array, dtype=torch.float64 if array.dtype.kind == "f" else None)
