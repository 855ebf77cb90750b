"""Handing the cores that no run occupies to the runs as threads."""

import heapq
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Load(NamedTuple):
    node: str
    work: float  # that is left
    most_threads: int  # that it can use: one for each client


def share_cores(loads: Sequence[Load], cores: Mapping[str, int], limit: int | None) -> list[int]:
    """Threads for each load, within its node's `cores` and a `limit` on all nodes together.

    Each spare core goes to the run that would otherwise end last.
    """
    threads = [1] * len(loads)
    spare = Counter(cores)
    spare.subtract(load.node for load in loads)
    left = (limit or sum(cores.values())) - len(loads)
    slowest = [(-load.work, index) for index, load in enumerate(loads)]
    heapq.heapify(slowest)
    while slowest and left > 0:
        _, index = heapq.heappop(slowest)
        load = loads[index]
        if spare[load.node] > 0 and threads[index] < load.most_threads:
            threads[index] += 1
            spare[load.node] -= 1
            left -= 1
            heapq.heappush(slowest, (-load.work / threads[index], index))
    return threads
