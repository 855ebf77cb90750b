"""Run independent pieces of work, such as clients, on several threads."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Apply `function` to each item, and return the results in order."""
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    # NumPy keeps its handling of overflows in the context, which a new thread does not inherit.
    contexts = [contextvars.copy_context() for _ in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda context, item: context.run(function, item), contexts, items))
