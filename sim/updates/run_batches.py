"""The batch sizes of a run, from what planning knows. A worker asks too, so that both agree."""

import math
from typing import Any

import numpy as np

from sim.data import DataName, describe
from sim.data.dataset import DataInfo
from sim.data.splitting import held_counts
from sim.federation.clients import Federation
from sim.learning.batch_sizes import SMALL, BatchSizes
from sim.parts.chosen import Parts
from sim.parts.stage import Stages

_MOST_SIZES = 5  # each costs a comparison
_KNOWN: dict[tuple[Any, ...], BatchSizes] = {}


def batch_sizes_of(parts: Parts) -> BatchSizes:
    """Of many training sizes: the least, the greatest, and some that are spread between them."""
    if not parts.is_own("model"):
        return SMALL  # nothing is compared
    config, traits = parts.config, parts.traits("partition")
    data = describe(DataName.of(config))
    deciding = ["clients", "batch_size", "local_epochs", "validation_fraction", *traits.reads]
    deciding += ["seed"] * traits.depends_on_seed
    key = data, parts["partition"], *(vars(config)[name] for name in deciding)
    if key not in _KNOWN:
        if len(_KNOWN) > 4096:
            _KNOWN.clear()
        sizes = _training_sizes(parts, data)
        spread = np.linspace(0, len(sizes) - 1, _MOST_SIZES).round().astype(int)
        held_out = int(held_counts(data.class_counts, config.validation_fraction).sum())
        evaluated = tuple(count for count in (_test_examples(data), held_out) if count > 0)
        _KNOWN[key] = BatchSizes(tuple(sorted({sizes[index] for index in spread})), evaluated)
    return _KNOWN[key]


def _training_sizes(parts: Parts, data: DataInfo) -> list[int]:
    config = parts.config
    if parts.is_own("partition"):  # which must not run more often than its author expects
        return list(range(1, min(config.batch_size, sum(data.class_counts)) + 1))
    labels = data.labels_or_stand_in()
    clients = Federation(Stages(parts)["partition"], labels, data.client_ids).sizes
    last = clients % config.batch_size if config.local_epochs else []
    return sorted({int(size) for size in (*np.minimum(clients, config.batch_size), *last)} - {0})


def _test_examples(data: DataInfo) -> int:
    example = math.prod(data.input_shape) * (1 if data.pixels else 4)  # bytes
    return data.nbytes // example - sum(data.class_counts)
