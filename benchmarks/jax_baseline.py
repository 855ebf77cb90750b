"""A perceptron in JAX, with all of a client's steps in one compiled scan."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.learning.models import Model


class JaxPerceptron:
    def __init__(self, model: Model, dataset: Dataset) -> None:
        if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each CPU that it may use
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import jax
        from jax import numpy as jnp

        shapes = [each.shape for each in model.module().parameters()]
        ends = list(itertools.accumulate(shape.numel() for shape in shapes))[:-1]

        def loss(parameters: list[Any], x: Any, labels: Any) -> Any:
            for index in range(0, len(parameters), 2):
                x = (jax.nn.relu(x) if index else x) @ parameters[index] + parameters[index + 1]
            return -jnp.take_along_axis(jax.nn.log_softmax(x), labels[:, None], 1).mean()

        def client(inputs: Any, labels: Any, weights: Any, steps: Any, rate: float) -> Any:
            def step(parameters: list[Any], batch: Any) -> tuple[list[Any], None]:
                slopes = jax.grad(loss)(parameters, inputs[batch], labels[batch])
                return [p - rate * g for p, g in zip(parameters, slopes, strict=True)], None

            parts = zip(jnp.split(weights, ends), shapes, strict=True)
            trained, _ = jax.lax.scan(step, [part.reshape(shape).T for part, shape in parts], steps)
            return jnp.concatenate([each.T.ravel() for each in trained]) - weights

        pixels = dataset.train_inputs.reshape(len(dataset.train_inputs), -1) / np.float32(255)
        self._data = jnp.asarray(pixels), jnp.asarray(dataset.train_labels)
        self._client = jax.jit(client)

    def train(self, weights: Real, batches: Indices, rate: float, seeds: Sequence[int]) -> Real:
        return np.stack([self._client(*self._data, weights, steps, rate) for steps in batches])
