"""The sizes of the batches that a run hands its model."""

import math
from typing import NamedTuple

EVALUATION_BATCH = 500


class BatchSizes(NamedTuple):
    """Those at which an engine's shortcuts are compared with a user's module."""

    training: tuple[int, ...] = (4,)
    evaluated_sets: tuple[int, ...] = ()  # whole, since each engine cuts them in its own way


SMALL = BatchSizes()  # for a caller that has no run


def piece_of(examples: int, limit: int | None) -> int:
    """The largest, when they are cut into nearly equal parts of at most `limit`."""
    return math.ceil(examples / math.ceil(examples / limit)) if limit else examples
