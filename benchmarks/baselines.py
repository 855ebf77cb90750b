"""What airsweep is compared with: PyTorch as people write it, and the paper typed in literally."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from sim.arrays import Complex, Indices, Real
from sim.data.dataset import Dataset
from sim.learning.models import Model
from sim.learning.torch_tuning import pool_before_relu, to_channels_last
from sim.learning.weights import set_values, trainable, values_of
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.parts.stage import Stages
from sim.radio.air import Air
from sim.radio.environment import Environment
from sim.radio.separate import send_separately
from sim.radio.transmitter import largest, split, unsplit
from sim.streams import complex_normal


class PlainTorch:
    """A user's own loop, which is "eager".

    "last" has channels last. "tuned" adds pooling before ReLU, and steps without `torch.optim`.
    "inductor" adds `torch.compile` to those.
    """

    def __init__(self, model: Model, dataset: Dataset, kind: str = "eager") -> None:
        self._dataset, self._tuned = dataset, kind in ("tuned", "inductor")
        self._statistics, last = model.traits.statistics, kind != "eager"
        self._module = model.module()
        convolves = any(isinstance(layer, nn.Conv2d) for layer in self._module.modules())
        self._layout = torch.channels_last if last and convolves else torch.contiguous_format
        if self._tuned:
            pool_before_relu(self._module)
        if last:
            to_channels_last(self._module)
        self._apply = torch.compile(self._module) if kind == "inductor" else self._module

    def train(
        self, weights: Real, batches: Indices, learning_rate: float, seeds: Sequence[int]
    ) -> Real:
        parameters, updates = list(trainable(self._module).values()), []
        optimiser = torch.optim.SGD(parameters, learning_rate)
        for steps in batches:
            self._load(weights)
            for batch in steps:
                logits = self._forward(self._dataset.train_inputs[batch])
                labels = torch.from_numpy(self._dataset.train_labels[batch])
                loss = nn.functional.cross_entropy(logits, labels)
                if self._tuned:
                    slopes = torch.autograd.grad(loss, parameters)
                    for each, slope in zip(parameters, slopes, strict=True):
                        each.data.add_(slope, alpha=-learning_rate)
                else:
                    optimiser.zero_grad()
                    loss.backward()
                    optimiser.step()
            updates.append(values_of(self._module, self._statistics) - weights)
        return np.stack(updates)

    @torch.no_grad()
    def logits(self, weights: Real, held_out: Indices | None = None) -> Real:
        self._load(weights)
        images = (
            self._dataset.test_inputs if held_out is None else self._dataset.train_inputs[held_out]
        )
        batches = np.array_split(images, -(-len(images) // 500))
        return torch.cat([self._forward(batch) for batch in batches]).numpy()

    def _forward(self, images: Real) -> torch.Tensor:
        return self._apply((torch.tensor(images) / 255).contiguous(memory_format=self._layout))

    def _load(self, weights: Real) -> None:
        set_values(self._module, weights, self._statistics)


def literal_link(config: Config, updates: Real) -> Real:
    """BLUE's first round with a new matrix for each client and dense products, in complex64."""
    assert config.sparsity and config.measurements
    rng, vectors = np.random.default_rng(0), split(updates)
    matrices, symbols = [], []
    for vector in vectors:
        matrix = complex_normal(rng, config.measurements, len(vector))
        matrix /= 1.01 * np.sqrt(np.linalg.eigvalsh(matrix @ matrix.conj().T)[-1])
        matrices.append(matrix)
        symbols.append(matrix @ _keep_largest(vector, config.sparsity))
    stages = Stages(Parts(config))
    count = len(vectors)
    air = Air(Environment(stages), np.arange(count), np.full(count, 1 / count), 1)
    heard = send_separately(air, stages["combiner"], np.stack(symbols)).estimates
    found = [_recover(a, y, config.sparsity) for a, y in zip(matrices, heard, strict=True)]
    return unsplit(np.mean(found, axis=0), updates.shape[1])


def _recover(matrix: Complex, symbols: Complex, sparsity: int) -> Complex:
    adjoint, norms = matrix.conj().T, np.linalg.norm(matrix, axis=0)
    estimate, residual = np.zeros(matrix.shape[1], np.complex64), symbols.copy()
    for _ in range(10 * sparsity):
        correlation = adjoint @ residual / norms
        atom = np.abs(correlation).argmax()
        estimate[atom] += correlation[atom] / norms[atom]
        residual -= correlation[atom] / norms[atom] * matrix[:, atom]
        if np.count_nonzero(estimate) == sparsity:
            break
    for _ in range(100):
        estimate = _keep_largest(estimate + adjoint @ (symbols - matrix @ estimate), sparsity)
    return estimate


def _keep_largest(vector: Complex, count: int) -> Complex:
    kept, support = np.zeros_like(vector), largest(vector, count)
    kept[support] = vector[support]
    return kept
