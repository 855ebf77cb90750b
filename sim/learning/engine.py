"""The interface of local training, and the choice between its engines.

Importing this module imports neither torch nor numba.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.errors import InputError, InputWarning
from sim.learning.assignments import Batch, Batches, Loss
from sim.learning.batch_sizes import SMALL, BatchSizes
from sim.learning.inputs import Conversion
from sim.learning.models import Cnn, Model
from sim.learning.sgd import Sgd

if TYPE_CHECKING:
    from sim.data.dataset import Dataset
    from sim.learning.compiled.network import Network

ENGINES = ("fused", "compiled", "channels-last", "torch")  # the fastest first
DISAGREEMENT = "does not agree with autograd on this model"


class Engine(Protocol):
    """Trains and evaluates one model on one data set.

    `threads` may be changed between calls, and changes no bit of any result.
    """

    name: str
    threads: int
    is_thread_safe: bool  # several threads may call it at once

    def train(
        self,
        weights: NDArray[np.float32],
        batches: Batches,
        learning_rate: float,
        seeds: Sequence[int],
        correction: Real | None = None,
    ) -> NDArray[np.float32]:
        """Return each client's weights after SGD on the mean loss, minus `weights`.

        `weights` is one vector, or a row for each client. It ends with the model's running
        statistics, if it has any, and so does each row of the result. `seeds` has one entry per
        client, for dropout and the like. `correction`, (d,), is added to each gradient.
        """

    def gradient(self, weights: Real, batch: Batch, seed: int) -> Real:
        """Return that of the batch's mean loss, and then the change of the running statistics."""

    def logits(
        self, weights: NDArray[np.float32], held_out: Indices | None = None
    ) -> NDArray[np.float32]:
        """Return (examples, classes and spare logits), of the test set or of those held out."""

    def as_the_module_gives(self, logits: Real) -> Real:
        """What `logits` has returned, with any last step that no built-in metric can see."""

    def changed_attributes(self) -> dict[str, str]:
        """Digests of what the user's module has changed in itself, tensors aside."""


def choose_engine(
    requested: str, model: Model, device: str = "cpu", sizes: BatchSizes = SMALL
) -> str:
    """Resolve "auto" to the fastest engine that applies, and refuse one that does not."""
    if requested == "auto":
        return next(name for name in ENGINES if not why_unsupported(name, model, device, sizes))
    if requested not in ENGINES:
        raise InputError(
            f"unknown engine {requested!r}: choose auto or one of {', '.join(ENGINES)}"
        )
    if found := why_unsupported(requested, model, device, sizes):
        raise InputError(f"the {requested} engine {found}: use the engine auto or torch")
    return requested


def why_unsupported(
    name: str, model: Model, device: str = "cpu", sizes: BatchSizes = SMALL
) -> str | None:
    """Why that engine cannot train the model, in words that follow its name."""
    if name == "torch":
        return None
    if device != "cpu":
        return f"runs on the CPU only, not on {device}"
    if name == "channels-last":
        from sim.learning.torch_checks import shortcuts_for

        applies = (
            model.traits.statistics and shortcuts_for(model, sizes, True, True).fine_statistics
        )
        return None if applies else "is for convolutions with BatchNorm that run in that layout"
    if not model.objective.plain_loss:
        return "computes only the task's own loss, and not this local_loss"
    if name == "compiled":
        if isinstance(found := network_of(model), str):
            return f"cannot take a model that {found}"
        size = miscompiled_size(model, sizes)
        return f"cannot take a model that treats a batch of {size} in its own way" if size else None
    if not isinstance(model, Cnn):
        return "trains only the built-in CNN"
    if model.objective.real_targets:
        return "does classification only"
    if (model.input_shape, model.classes) != ((1, 28, 28), 10):
        shape = " x ".join(map(str, model.input_shape))
        return f"needs 1 x 28 x 28 images in 10 classes, not {shape} in {model.classes}"
    return None


def miscompiled_size(model: Model, sizes: BatchSizes) -> int | None:
    """One of the sizes at which the compiled network would not be the user's module."""
    if model.trusted or isinstance(network := network_of(model), str):
        return None
    from sim.learning.compiled.batches import untraced_size

    return untraced_size(model, network, sizes)


def network_of(model: Model) -> Network | str:
    """The model as the compiled engine understands it, or why it does not."""
    return _network_of(cast(Hashable, model))


@functools.lru_cache(maxsize=256)
def _network_of(model: Any) -> Network | str:
    from sim.learning.compiled.layer import NotUnderstood
    from sim.learning.compiled.tracing import trace

    try:
        return trace(model)
    except NotUnderstood as reason:
        return str(reason)


def make_engine(
    name: str,
    model: Model,
    dataset: Dataset,
    *,
    threads: int = 1,
    device: str = "cpu",
    sgd: Sgd | None = None,
    convert: Conversion | None = None,
    sizes: BatchSizes = SMALL,
    loss: Loss | None = None,
) -> Engine:
    """Build an engine. It reads the data set in place, and never copies the whole of it.

    `loss` is for a model whose objective has no plain loss.
    """
    chosen = choose_engine(name, model, device, sizes)
    if chosen == "fused":
        from sim.learning.fused.engine import FusedEngine

        return FusedEngine(dataset, threads, sgd, convert)
    if chosen == "compiled" and not isinstance(network := network_of(model), str):
        from sim.learning.compiled.check import agrees_with_autograd
        from sim.learning.compiled.engine import CompiledEngine

        engine = CompiledEngine(network, dataset, threads, sgd, convert)
        if agrees_with_autograd(engine.code, network, model):
            return engine
        if name != "auto":
            raise InputError(f"the compiled engine {DISAGREEMENT}: use the engine torch")
        warnings.warn(f"the compiled engine {DISAGREEMENT}, so torch trains it", InputWarning, 2)
    from sim.learning.torch_engine import ChannelsLastEngine, TorchEngine

    kind = ChannelsLastEngine if chosen == "channels-last" else TorchEngine
    return kind(model, dataset, threads, device, sgd, convert, sizes=sizes, loss=loss)
