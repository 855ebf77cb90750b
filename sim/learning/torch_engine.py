"""The torch engine: any model, on the CPU or a GPU."""

from __future__ import annotations

import contextlib
import os
import queue
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sim.arrays import Indices
from sim.learning.devices import usable_device
from sim.learning.inputs import Conversion
from sim.learning.models import Model
from sim.learning.sgd import Batches, Sgd
from sim.learning.threads import map_in_threads
from sim.learning.torch_tuning import find_tuning, pool_before_relu, to_channels_last
from sim.learning.weights import set_values, trainable, values_of

if TYPE_CHECKING:
    from sim.data.dataset import Dataset

_EVALUATION_BATCH = 500


class TorchEngine:
    """Trains with autograd.

    PyTorch's own threads would change the order of sums, so each client gets one thread and one
    copy of the module. Clients take turns on a GPU, and when the model draws random numbers,
    since there is only one generator.
    """

    name = "torch"

    def __init__(
        self,
        model: Model,
        dataset: Dataset,
        threads: int = 1,
        device: str = "cpu",
        sgd: Sgd | None = None,
        convert: Conversion | None = None,
    ) -> None:
        self.threads = threads
        self._model, self._dataset, self._device = model, dataset, usable_device(device)
        self._on_cpu = self._device.type == "cpu"
        self._sgd, self._convert, self._traits = sgd or Sgd(), convert, model.traits
        with _reproducible(self._device):
            self._tuning = find_tuning(
                model.module(), dataset.train_inputs.shape[1:], model.traits.tokens == "int64"
            )
        whole = model.traits.statistics or not self._on_cpu  # statistics move with each pass
        self._micro_batch = None if whole else self._tuning.micro_batch
        self._serial = self._tuning.draws_random_numbers or not self._on_cpu
        self._idle: queue.SimpleQueue[nn.Module] = queue.SimpleQueue()
        _keep_freed_memory()

    def train(
        self,
        weights: NDArray[np.float32],
        batches: Batches,
        learning_rate: float,
        seeds: Sequence[int],
    ) -> NDArray[np.float32]:
        updates = np.full((len(batches), len(weights)), np.nan, np.float32)

        def train_client(module: nn.Module, client: int) -> None:
            set_values(module.train(), weights, self._traits.statistics)
            with self._seeded(seeds[client]), torch.enable_grad():
                self._descend(module, batches[client], learning_rate)
            with np.errstate(over="ignore", invalid="ignore"):
                updates[client] = values_of(module, self._traits.statistics) - weights

        if np.isfinite(weights).all():
            self._for_each(train_client, range(len(batches)))
        return updates

    def logits(
        self, weights: NDArray[np.float32], held_out: Indices | None = None
    ) -> NDArray[np.float32]:
        inputs, labels, examples = self._dataset.evaluated(held_out)
        logits = np.full((len(examples), self._dataset.classes), np.nan, np.float32)
        order = np.arange(len(examples))
        if self._traits.minds_order:  # then it follows from the content, which mixes the classes
            hashes = np.array([zlib.crc32(inputs[each]) for each in examples])
            order = np.lexsort((labels[examples], hashes))
        batches = _split(order, self._micro_batch or _EVALUATION_BATCH)
        shares = 1 if self._serial else self.threads

        def evaluate(module: nn.Module, share: int) -> None:
            set_values(module.eval(), weights, self._traits.statistics)
            with self._seeded(0), torch.no_grad():
                for rows in batches[share::shares]:
                    logits[rows] = module(self._tensor(inputs[examples[rows]])).cpu().numpy()

        if np.isfinite(weights).all():
            self._for_each(evaluate, range(shares))
        return logits

    def _descend(self, module: nn.Module, steps: Iterable[Indices], rate: float) -> None:
        parameters = list(trainable(module).values())
        starts = [each.detach().clone() if self._sgd.proximal_mu else None for each in parameters]
        velocities, plain = [None] * len(parameters), self._sgd == Sgd()
        module.zero_grad()
        for batch in steps:
            if len(batch) == 1 and self._traits.needs_pairs:
                continue
            self._add_gradient(module, batch)
            with torch.no_grad():
                for index, each in enumerate(parameters):
                    if each.grad is not None:
                        step, each.grad = rate * each.grad, None
                        step = step if plain else step.to_dense()  # an embedding's may be sparse
                        velocities[index] = self._sgd.descend(
                            each, step, rate, starts[index], velocities[index]
                        )

    def _add_gradient(self, module: nn.Module, batch: Indices) -> None:
        for part in _split(batch, self._micro_batch or len(batch)):
            logits = module(self._tensor(self._dataset.train_inputs[part]))
            labels = torch.from_numpy(self._dataset.train_labels[part]).to(self._device)
            (nn.functional.cross_entropy(logits, labels, reduction="sum") / len(batch)).backward()

    def _tensor(self, inputs: NDArray[Any]) -> torch.Tensor:
        tensor = torch.from_numpy(self._convert(inputs) if self._convert else inputs)
        tensor = tensor.to(self._device)
        if tensor.dtype == torch.uint8:
            tensor = tensor.float().div_(255)
        if self._tuning.channels_last:
            return tensor.contiguous(memory_format=torch.channels_last)
        return tensor

    def _for_each(self, work: Callable[[nn.Module, int], None], items: range) -> None:
        """Call work(module, item) for each item, with a module that no other thread is using."""
        threads = 1 if self._serial else min(self.threads, len(items))
        while self._idle.qsize() < threads:
            self._idle.put(self._new_module())

        def borrow(item: int) -> None:
            torch.set_num_threads(1)  # OpenMP keeps this per thread.
            module = self._idle.get()
            try:
                work(module, item)
            finally:
                self._idle.put(module)

        with _reproducible(self._device):
            map_in_threads(borrow, items, threads)

    def _new_module(self) -> nn.Module:
        module = self._model.module().to(self._device)
        pool_before_relu(module)
        if self._tuning.channels_last:
            to_channels_last(module)
        return module

    @contextlib.contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        if not self._serial:
            yield
            return
        with torch.random.fork_rng(devices=[] if self._on_cpu else [self._device]):
            torch.default_generator.manual_seed(int(seed))
            if not self._on_cpu:
                with torch.cuda.device(self._device):
                    torch.cuda.manual_seed(int(seed))
            yield


def _keep_freed_memory() -> None:
    """Stop glibc from returning each step's activations to the system, only to fault them in again.

    Freeing one block of just under 32 MiB raises its thresholds to twice that: see mallopt(3).
    """
    np.empty(31 * 2**20, np.uint8)


@contextlib.contextmanager
def _reproducible(device: torch.device) -> Iterator[None]:
    """Fix the order of sums for a while, and then restore the caller's settings."""
    with contextlib.ExitStack() as restore:
        restore.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        if device.type == "cuda":
            os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            if not torch.are_deterministic_algorithms_enabled():
                restore.callback(torch.use_deterministic_algorithms, False)
                torch.use_deterministic_algorithms(True, warn_only=True)
            restore.enter_context(
                torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False)
            )
        yield


def _split(indices: NDArray[np.int64], limit: int) -> list[NDArray[np.int64]]:
    """Cut into nearly equal parts of at most `limit`."""
    return np.array_split(indices, -(-len(indices) // limit))
