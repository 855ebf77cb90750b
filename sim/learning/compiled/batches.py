"""Whether a module treats a run's batches as it treats the small one that it was traced on."""

import functools
from collections.abc import Hashable
from typing import Any, cast

from torch.overrides import TorchFunctionMode

from sim.learning.batch_sizes import EVALUATION_BATCH, BatchSizes, piece_of
from sim.learning.comparison import Comparison
from sim.learning.compiled.network import Network
from sim.learning.compiled.tracing import TRACED_BATCH
from sim.learning.models import Model
from sim.learning.probing import name_of

# A larger batch might not fit in memory whole.
_MOST_EXAMPLES, _MOST_ACTIVATIONS = 2048, 2**26


def untraced_size(model: Model, network: Network, sizes: BatchSizes) -> int | None:
    """A batch size at which the module is not the network that was traced, if there is one."""
    trials = [(size, True) for size in sizes.training]
    trials += [(piece_of(count, EVALUATION_BATCH), False) for count in sizes.evaluated_sets]
    key, most = cast(Hashable, model), _MOST_EXAMPLES
    if not network.is_plain:
        most = min(most, max(_MOST_ACTIVATIONS // network.activations, TRACED_BATCH + 1))
    return next((n for n, mode in trials if not _agrees(key, min(n, most), mode)), None)


_comparison = functools.lru_cache(maxsize=2)(Comparison)


@functools.lru_cache(maxsize=4096)
def _agrees(model: Any, size: int, training: bool) -> bool:
    with _ExamplesAlone():
        return _comparison(model).agree(size, TRACED_BATCH, training=training)


class _ExamplesAlone(TorchFunctionMode):
    """BatchNorm ties a batch together. Its running statistics stand in, with a factor as a sign."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if name_of(func) == "batch_norm" and kwargs.get("training"):
            return func(*args, **kwargs | {"training": False}) * (1 - kwargs["momentum"] / 2)
        return func(*args, **kwargs)
