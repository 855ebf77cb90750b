"""The interface of local training, and the choice between its two engines.

Importing this module imports neither torch nor numba.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices
from sim.errors import InputError
from sim.learning.inputs import Conversion
from sim.learning.models import Cnn, Model
from sim.learning.sgd import Batches, Sgd

if TYPE_CHECKING:
    from sim.data.dataset import Dataset


class Engine(Protocol):
    """Trains and evaluates one model on one data set.

    `threads` may be changed between calls, and changes no bit of any result.
    """

    threads: int

    def train(
        self,
        weights: NDArray[np.float32],
        batches: Batches,
        learning_rate: float,
        seeds: Sequence[int],
    ) -> NDArray[np.float32]:
        """Return each client's weights after SGD on the mean cross-entropy, minus `weights`.

        `weights` ends with the model's running statistics, if it has any, and so does each row of
        the result. `seeds` has one entry per client, for dropout and the like.
        """

    def logits(
        self, weights: NDArray[np.float32], held_out: Indices | None = None
    ) -> NDArray[np.float32]:
        """Return (examples, classes), for the test set or for those of the training set."""


def choose_engine(requested: str, model: Model, device: str = "cpu") -> Literal["fused", "torch"]:
    """Resolve "auto" to the fastest engine that applies, and refuse one that does not."""
    if requested not in ("auto", "fused", "torch"):
        raise InputError(f"unknown engine {requested!r}: choose auto, fused or torch")
    obstacle = _obstacle_to_fused(model, device)
    if requested == "fused" and obstacle:
        raise InputError(f"the fused engine {obstacle}: use the engine auto or torch")
    return "torch" if requested == "torch" or obstacle else "fused"


def _obstacle_to_fused(model: Model, device: str) -> str | None:
    if device != "cpu":
        return f"runs on the CPU only, not on {device}"
    if not isinstance(model, Cnn):
        return "trains only the built-in CNN"
    if (model.input_shape, model.classes) != ((1, 28, 28), 10):
        shape = " x ".join(map(str, model.input_shape))
        return f"needs 1 x 28 x 28 images in 10 classes, not {shape} in {model.classes}"
    return None


def make_engine(
    name: str,
    model: Model,
    dataset: Dataset,
    *,
    threads: int = 1,
    device: str = "cpu",
    sgd: Sgd | None = None,
    convert: Conversion | None = None,
) -> Engine:
    """Build an engine. It reads the data set in place, and never copies the whole of it."""
    if choose_engine(name, model, device) == "fused":
        from sim.learning.fused.engine import FusedEngine

        return FusedEngine(dataset, threads, sgd, convert)
    from sim.learning.torch_engine import TorchEngine

    return TorchEngine(model, dataset, threads, device, sgd, convert)
