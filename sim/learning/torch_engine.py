"""The torch engine: any model, on the CPU or a GPU."""

from __future__ import annotations

import contextlib
import functools
import queue
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sim.arrays import Indices, Real
from sim.global_generators import GlobalGenerators
from sim.learning.assignments import Assignment, Batch, Batches, Loss, assignments
from sim.learning.batch_sizes import EVALUATION_BATCH, SMALL, BatchSizes
from sim.learning.devices import reproducible, usable_device
from sim.learning.inputs import Conversion
from sim.learning.losses import summed_loss
from sim.learning.models import Model
from sim.learning.probing import attributes_of
from sim.learning.sgd import Sgd
from sim.learning.threads import map_in_threads
from sim.learning.torch_checks import agrees_in_a_cohort, shortcuts_for
from sim.learning.torch_cohort import Cohort
from sim.learning.torch_steps import Steps
from sim.learning.torch_tuning import pool_before_relu, to_channels_last
from sim.learning.weights import as_one_tensor, gradient_of, set_values, values_of
from sim.parts.memory import Memory, changes

if TYPE_CHECKING:
    from sim.data.dataset import Dataset

# Clients that train together have at most this many weights, and micro-batches of examples.
_COHORT_WEIGHTS, _COHORT_MICRO_BATCHES = 2**26, 64


class TorchEngine:
    """Trains with autograd.

    PyTorch's own threads would change the order of sums, so each client gets one thread and one
    copy of the module. Clients take turns when the model draws random numbers, since the generators
    are global. With `together`, which is the default on a GPU, small ones train as a Cohort.
    """

    name = "torch"
    is_thread_safe = False
    _fine_statistics = False

    def __init__(
        self,
        model: Model,
        dataset: Dataset,
        threads: int = 1,
        device: str = "cpu",
        sgd: Sgd | None = None,
        convert: Conversion | None = None,
        together: bool | None = None,
        sizes: BatchSizes = SMALL,
        loss: Loss | None = None,
    ) -> None:
        self.threads, self._loss = threads, loss
        self._model, self._dataset, self._device = model, dataset, usable_device(device)
        self._on_cpu = self._device.type == "cpu"
        self._sgd, self._convert, self._traits = sgd or Sgd(), convert, model.traits
        self._tuning = shortcuts_for(model, sizes, self._on_cpu, self._fine_statistics)
        self._micro_batch = self._tuning.micro_batch if self._on_cpu else None
        self._serial = self._tuning.draws_random_numbers or not self._on_cpu or bool(loss)
        self._idle: queue.SimpleQueue[nn.Module] = queue.SimpleQueue()
        self._watched: list[tuple[nn.Module, Memory]] = []
        wanted = not self._on_cpu if together is None else together
        self._cohort = self._new_cohort(sizes) if wanted and not loss else None
        _keep_freed_memory()

    def train(
        self,
        weights: NDArray[np.float32],
        batches: Batches,
        learning_rate: float,
        seeds: Sequence[int],
        correction: Real | None = None,
    ) -> NDArray[np.float32]:
        updates = np.empty((len(batches), weights.shape[-1]), np.float32)
        work = assignments(weights, batches, seeds, correction)
        steps = [[batch.examples for batch in each.batches] for each in work]
        augmented = any(batch.augment for each in work for batch in each.batches)
        are_alike = weights.ndim == 1 and correction is None and not augmented

        def train_client(module: nn.Module, client: int) -> None:
            own = work[client]
            set_values(module.train(), own.start, self._traits.statistics)
            with self._seeded(own.seed), torch.enable_grad():
                self._descend(module, own, learning_rate)
            with np.errstate(over="ignore", invalid="ignore"):
                values_of(module, self._traits.statistics, out=updates[client])
                updates[client] -= own.start

        def train_all() -> None:
            if not (self._cohort and are_alike) or (size := self._cohort_size(steps)) <= 1:
                self._for_each(train_client, range(len(steps)))
                return
            with reproducible(self._device):
                for first in range(0, len(steps), size):
                    clients = slice(first, first + size)
                    updates[clients] = self._cohort.train(weights, steps[clients], learning_rate)

        if not np.isfinite(weights).all():
            return np.full_like(updates, np.nan)
        self._again_if_it_draws(train_all)
        return updates

    def gradient(self, weights: Real, batch: Batch, seed: int) -> Real:
        found, size = np.full_like(weights, np.nan), self._model.size

        def compute(module: nn.Module, _: int) -> None:
            set_values(module.train(), weights, self._traits.statistics)
            module.zero_grad()
            with self._seeded(seed), torch.enable_grad():
                self._add_gradient(module, batch)
            found[:size] = gradient_of(module)
            if self._traits.statistics:
                found[size:] = values_of(module, self._traits.statistics)[size:] - weights[size:]

        if np.isfinite(weights).all():
            self._again_if_it_draws(lambda: self._for_each(compute, range(1)))
        return found

    def logits(
        self, weights: NDArray[np.float32], held_out: Indices | None = None
    ) -> NDArray[np.float32]:
        inputs, labels, examples = self._dataset.evaluated(held_out)
        outputs = self._dataset.outputs + self._traits.spare
        logits = np.full((len(examples), outputs), np.nan, np.float32)
        order = np.arange(len(examples))
        if self._traits.minds_order:  # then it follows from the content, which mixes the classes
            hashes = np.array([zlib.crc32(inputs[each]) for each in examples])
            order = np.lexsort((labels[examples], hashes))
        batches = _split(order, self._micro_batch or EVALUATION_BATCH)

        def evaluate(module: nn.Module, share: int) -> None:
            set_values(module.eval(), weights, self._traits.statistics)
            with self._seeded(0), torch.no_grad():
                for rows in batches[share :: self._usable_threads]:
                    logits[rows] = self._outputs(module, inputs[examples[rows]]).cpu().numpy()

        if np.isfinite(weights).all():
            self._again_if_it_draws(lambda: self._for_each(evaluate, range(self._usable_threads)))
        return logits

    def as_the_module_gives(self, logits: Real) -> Real:
        return logits

    def changed_attributes(self) -> Memory:
        found: Memory = {}
        for module, as_built in self._watched:
            now = attributes_of(module)
            found |= {name: now.get(name, "") for name in changes(as_built, now)}
        return found

    @property
    def _usable_threads(self) -> int:
        return 1 if self._serial else self.threads

    def _again_if_it_draws(self, work: Callable[[], None]) -> None:
        """A module may draw random numbers only on inputs that no trial gave it."""
        if not self._model.trusted and (self._cohort or not self._serial):
            with (generators := GlobalGenerators(0)).in_use():
                work()
            if not generators.moved():
                return
            self._serial, self._cohort = True, None
        work()

    def _descend(self, module: nn.Module, work: Assignment, rate: float) -> None:
        steps = Steps(module, self._sgd, rate, work.correction)
        for batch in work.batches:
            if len(batch) > 1 or not self._traits.needs_pairs:
                self._add_gradient(module, batch)
                steps.take()

    def _add_gradient(self, module: nn.Module, batch: Batch) -> None:
        stored = batch.inputs(self._dataset.train_inputs)
        if self._loss:  # it may tie a batch's examples together, so it gets them all at once
            outputs, targets = self._outputs(module, stored), self._targets(batch.examples)
            self._loss(outputs, targets, lambda: as_one_tensor(module)).backward()
            return
        for rows in _split(np.arange(len(batch)), self._micro_batch or len(batch)):
            part = slice(rows[0], rows[-1] + 1)
            outputs = self._outputs(module, stored[part])
            loss = summed_loss(outputs, self._targets(batch.examples[part]))
            loss.backward(_share(len(batch), self._device))

    def _outputs(self, module: nn.Module, stored: NDArray[Any]) -> Any:
        return self._tuning.forward(module, self._tensor(stored))

    def _examples(self, batch: Indices) -> tuple[torch.Tensor, torch.Tensor]:
        return self._tensor(self._dataset.train_inputs[batch]), self._targets(batch)

    def _targets(self, batch: Indices) -> torch.Tensor:
        return torch.from_numpy(self._dataset.train_answers[batch]).to(self._device)

    def _tensor(self, inputs: NDArray[Any]) -> torch.Tensor:
        tensor = torch.from_numpy(self._convert(inputs) if self._convert else inputs)
        tensor = tensor.to(self._device)
        if tensor.dtype == torch.uint8:
            tensor = tensor.float().div_(255)
        return self._tuning.laid_out(tensor)

    def _for_each(self, work: Callable[[nn.Module, int], None], items: range) -> None:
        """Call work(module, item) for each item, with a module that no other thread is using."""
        threads = min(self._usable_threads, len(items))
        while self._idle.qsize() < threads:
            self._idle.put(self._new_module())

        def borrow(item: int) -> None:
            torch.set_num_threads(1)  # OpenMP keeps this per thread.
            module = self._idle.get()
            try:
                work(module, item)
            finally:
                self._idle.put(module)

        with reproducible(self._device):
            map_in_threads(borrow, items, threads)

    def _new_cohort(self, sizes: BatchSizes) -> Cohort | None:
        """Dropout must follow each client's own seed, which one batch of models cannot."""
        tuning, traits = self._tuning, self._traits
        alone = tuning.draws_random_numbers or traits.statistics or traits.needs_pairs
        if alone or not tuning.micro_batch:
            return None
        cohort = Cohort(self._model.module().to(self._device), self._examples, self._sgd)
        with reproducible(self._device), GlobalGenerators(0).in_use():
            possible = cohort.is_possible()
        return cohort if possible and agrees_in_a_cohort(self._model, sizes) else None

    def _cohort_size(self, steps: list[list[Indices]]) -> int:
        largest = max((len(batch) for each in steps for batch in each), default=1)
        examples = _COHORT_MICRO_BATCHES * (self._tuning.micro_batch or 0)
        return min(len(steps), examples // largest, _COHORT_WEIGHTS // self._model.size)

    def _new_module(self) -> nn.Module:
        module = self._model.module().to(self._device)
        if not self._tuning.cut_back:
            pool_before_relu(module)
        if self._tuning.channels_last:
            to_channels_last(module)
        if not self._model.trusted:
            self._watched.append((module, attributes_of(module)))
        return module

    @contextlib.contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        if not self._serial:
            yield
            return
        gpus = [] if self._on_cpu else [self._device]
        with torch.random.fork_rng(devices=gpus), GlobalGenerators(seed).in_use():
            if not self._on_cpu:
                with torch.cuda.device(self._device):
                    torch.cuda.manual_seed(int(seed))
            yield


class ChannelsLastEngine(TorchEngine):
    """It gives BatchNorm that layout too. That rounds differently, so it has a name of its own."""

    name = "channels-last"
    _fine_statistics = True


@functools.lru_cache(maxsize=64)
def _share(examples: int, device: torch.device) -> torch.Tensor:
    """The mean's gradient by the sum. Dividing the loss would add a step to each pass."""
    return torch.ones((), device=device) / examples


def _keep_freed_memory() -> None:
    """Stop glibc from returning each step's activations to the system, only to fault them in again.

    Freeing one block of just under 32 MiB raises its thresholds to twice that: see mallopt(3).
    """
    np.empty(31 * 2**20, np.uint8)


def _split(indices: NDArray[np.int64], limit: int) -> list[NDArray[np.int64]]:
    """Cut into nearly equal parts of at most `limit`."""
    parts = -(-len(indices) // limit)
    return np.array_split(indices, parts) if parts > 1 else [indices]
