"""A lock for work that is safe without one, such as compiling a kernel or writing a report."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock


@contextlib.contextmanager
def lock_if_possible(
    path: Path, seconds: float, on_wait: Callable[[], object] = lambda: None
) -> Iterator[bool]:
    """Hold `path` if the file system has locks. Yields whether a wait of `seconds` was in vain.

    Without locks the work goes ahead at once. A marker file in their place would stay for good
    after its process was killed on another node.
    """
    lock, is_taken = filelock.FileLock(path, fallback_to_soft=False), False
    with contextlib.ExitStack() as stack:
        try:
            try:
                stack.enter_context(lock.acquire(timeout=0))
            except filelock.Timeout:
                on_wait()
                stack.enter_context(lock.acquire(timeout=seconds))
        except (OSError, NotImplementedError) as error:
            is_taken = isinstance(error, filelock.Timeout)
        yield is_taken
