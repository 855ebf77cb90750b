"""A sweep's progress in words, and the time that is left."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from pipeline.console import describe_counts, describe_duration
from pipeline.errors import StorageError
from pipeline.store.files import json_bytes, write_atomically

_FILE_SECONDS = 5.0
_SETTLING_SECONDS = 3.0  # of work before the time left is worth showing


class Progress:
    def __init__(self, rounds: int, file: Path, show: Callable[[int, int, str], None]) -> None:
        """The time left goes to `file` too, for `status`."""
        self.rounds = rounds  # of the whole sweep
        self._file = file
        self._show = show
        self._next_file = time.monotonic()
        self._first: tuple[float, float] | None = None  # when work began, and how much was done

    def update(
        self, counts: Counter[str], rounds_left: int, work_done: float, work_left: float
    ) -> None:
        now = time.monotonic()
        left = self._seconds_left(now, work_done, work_left)
        done = max(self.rounds - rounds_left, 0)
        text = f"{done:,} of {self.rounds:,} rounds; {describe_counts(counts)}"
        if left is not None and rounds_left:
            text += f"; about {describe_duration(left)} left"
        self._show(done, self.rounds, text)
        if left is not None and now >= self._next_file:
            with contextlib.suppress(StorageError):
                write_atomically(self._file, json_bytes({"seconds_left": left}))
            self._next_file = now + _FILE_SECONDS

    def _seconds_left(self, now: float, work_done: float, work_left: float) -> float | None:
        if not self._first:
            self._first = (now, work_done) if work_done > 0 else None
            return None
        seconds, work = now - self._first[0], work_done - self._first[1]
        return max(work_left, 0) * seconds / work if seconds > _SETTLING_SECONDS and work else None
