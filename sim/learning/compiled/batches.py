"""Whether a module treats a run's batches as it treats the small one that it was traced on."""

import functools
from collections.abc import Hashable
from typing import Any, cast

from sim.learning.batch_sizes import EVALUATION_BATCH, BatchSizes, piece_of
from sim.learning.comparison import Comparison
from sim.learning.compiled.tracing import TRACED_BATCH
from sim.learning.models import Model

_MOST_EXAMPLES = 2048  # a larger batch might not fit in memory whole


def untraced_size(model: Model, sizes: BatchSizes) -> int | None:
    """A batch size at which the module is not the network that was traced, if there is one."""
    trials = [(size, True) for size in sizes.training]
    trials += [(piece_of(count, EVALUATION_BATCH), False) for count in sizes.evaluated_sets]
    key = cast(Hashable, model)
    return next((n for n, mode in trials if not _agrees(key, min(n, _MOST_EXAMPLES), mode)), None)


_comparison = functools.lru_cache(maxsize=2)(Comparison)


@functools.lru_cache(maxsize=4096)
def _agrees(model: Any, size: int, training: bool) -> bool:
    return _comparison(model).agree(size, TRACED_BATCH, training=training)
