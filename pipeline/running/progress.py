"""A sweep's progress, as a live bar or as an occasional line."""

import contextlib
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.console import describe_counts, describe_duration, say
from pipeline.errors import StorageError
from pipeline.store.files import json_bytes, write_atomically

_FIRST_LINE_SECONDS = 10.0
_LONGEST_SILENCE = 300.0
_FILE_SECONDS = 5.0
_SETTLING_SECONDS = 3.0  # of work before the time left is worth showing


class Progress:
    def __init__(self, rounds: int, file: Path) -> None:
        """`rounds` is the whole sweep's. The time left goes to `file` too, for `status`."""
        self._rounds = rounds
        self._file = file
        self._bar: Any = None
        self._start = self._next_file = time.monotonic()
        self._next_line = self._start + _FIRST_LINE_SECONDS
        self._first: tuple[float, float] | None = None  # when work began, and how much was done

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        if sys.stderr.isatty():
            self._bar = _live_bar(self._rounds)
        try:
            yield
        finally:
            if self._bar:
                with contextlib.suppress(OSError):
                    self._bar.stop()

    def update(
        self, counts: Counter[str], rounds_left: int, work_done: float, work_left: float
    ) -> None:
        now = time.monotonic()
        left = self._seconds_left(now, work_done, work_left)
        done = self._rounds - rounds_left
        text = f"{done:,} of {self._rounds:,} rounds; {describe_counts(counts)}"
        if left is not None:
            text += f"; about {describe_duration(left)} left"
        if self._bar:
            with contextlib.suppress(OSError):
                self._bar.update(self._bar.task_ids[0], completed=done, text=text, refresh=True)
        elif now >= self._next_line:
            say(f"[{time.strftime('%H:%M:%S')}] {text}")
            self._next_line = now + min(now - self._start, _LONGEST_SILENCE)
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


def _live_bar(rounds: int) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(bar_width=None),
        progress.TextColumn("{task.fields[text]}", markup=False),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
    )
    bar.add_task("", total=rounds, text="")
    bar.start()
    return bar
