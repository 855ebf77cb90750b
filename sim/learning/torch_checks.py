"""Which of the torch engine's shortcuts a model gets: those that leave its results as they are."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, cast

import torch
from torch import nn

from sim.global_generators import GlobalGenerators
from sim.learning.batch_sizes import EVALUATION_BATCH, BatchSizes, piece_of
from sim.learning.comparison import Comparison
from sim.learning.devices import reproducible
from sim.learning.models import Model
from sim.learning.probing import made_up
from sim.learning.torch_cohort import forward_together
from sim.learning.torch_tuning import (
    TorchShortcuts,
    activation_bytes,
    find_tuning,
    pool_before_relu,
    to_channels_last,
)
from sim.learning.weights import trainable

# A batch with more activations is compared at a smaller size. It might not fit in memory whole.
_MOST_BYTES = 2**28
_SMALL_BATCH = 4


def shortcuts_for(
    model: Model, sizes: BatchSizes, on_cpu: bool, fine_statistics: bool = False
) -> TorchShortcuts:
    """With `fine_statistics`, a model with BatchNorm may have its channels last too."""
    return _checked(cast(Hashable, model), sizes, on_cpu, fine_statistics)


def agrees_in_a_cohort(model: Model, sizes: BatchSizes) -> bool:
    def as_one_of_two(module: nn.Module, inputs: torch.Tensor) -> torch.Tensor:
        models = {name: torch.stack([x, x]) for name, x in trainable(module).items()}
        return forward_together(module, models, torch.stack([inputs, inputs.flip(0)]))[0]

    if model.trusted:
        return True
    pair = Comparison(model)
    most = _largest_batch(model, pair)
    tried = sorted({min(size, most) for size in sizes.training})
    return all(pair.agree(n, n, training=True, forward=as_one_of_two) for n in tried)


def _candidates(model: Model, module: nn.Module, fine_statistics: bool) -> TorchShortcuts:
    with reproducible(torch.device("cpu")):
        found = find_tuning(
            module, model.input_shape, model.traits.tokens == "int64", fine_statistics
        )
    # Statistics move with each pass.
    return dataclasses.replace(found, micro_batch=None) if model.traits.statistics else found


@functools.lru_cache(maxsize=256)
def _checked(model: Any, sizes: BatchSizes, on_cpu: bool, fine_statistics: bool) -> TorchShortcuts:
    """All of them, or else all but the swap of layers, or else none."""
    found = _candidates(model, module := model.module(), fine_statistics)
    if model.trusted:
        return found
    swaps = pool_before_relu(module)
    del module  # it may be large
    micro = found.micro_batch if on_cpu else None
    if _agrees(model, sizes, found, micro, swaps):
        return found
    if swaps and _agrees(model, sizes, found, micro, swaps=False):
        return dataclasses.replace(found, cut_back=True)
    return TorchShortcuts(False, None, found.draws_random_numbers, cut_back=True)


def _agrees(
    model: Model, sizes: BatchSizes, shortcuts: TorchShortcuts, micro: int | None, swaps: bool
) -> bool:
    # The plain way's batch, the engine's, and whether it trains.
    trials = [(size, piece_of(size, micro), True) for size in sizes.training]
    for examples in sizes.evaluated_sets:
        plain = piece_of(examples, EVALUATION_BATCH)
        trials.append((plain, piece_of(examples, micro) if micro else plain, False))
    trials = [each for each in trials if swaps or shortcuts.channels_last or each[0] != each[1]]
    if not trials:
        return True

    pair, small = Comparison(model), _SMALL_BATCH
    most = max(_largest_batch(model, pair), (micro or 0) + 1)
    if swaps:  # alone, that changes no random number, so it is compared whatever the module draws
        pool_before_relu(pair.changed)
        if not all(pair.agree(small, small, training=x, same_noise=True) for x in (True, False)):
            return False
    if shortcuts.channels_last:
        to_channels_last(pair.changed)
    tried = sorted({(min(size, most), min(piece, most), mode) for size, piece, mode in trials})
    forward = shortcuts.forward
    return all(pair.agree(n, piece, training=mode, forward=forward) for n, piece, mode in tried)


def _largest_batch(model: Model, pair: Comparison) -> int:
    with GlobalGenerators(0).in_use(), torch.no_grad():
        inputs = made_up((2, *model.input_shape), model.traits.tokens)
        # Both copies run, since a module may count its calls.
        both = sum(sum(activation_bytes(x.eval(), inputs)) for x in (pair.untouched, pair.changed))
    return max(_SMALL_BATCH, _MOST_BYTES * 2 * len(inputs) // both)
