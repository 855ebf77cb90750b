"""Showing progress: as a bar in a notebook or a terminal, and else as an occasional line."""

import contextlib
import html
import sys
import time
from typing import Any

from pipeline.console import say

_FIRST_LINE_SECONDS = 10.0
_LONGEST_SILENCE = 300.0


class Display:
    def __init__(self) -> None:
        self._bar: Any = None
        self._cell: Any = None
        self._start = time.monotonic()
        self._next_line = self._start + _FIRST_LINE_SECONDS

    def update(self, done: int, total: int, text: str) -> None:
        if _in_a_notebook():
            self._in_the_cell(done, total, text)
        elif sys.stderr and sys.stderr.isatty():
            with contextlib.suppress(OSError):
                self._bar = self._bar or _live_bar(total)
                self._bar.update(
                    self._bar.task_ids[0], total=total, completed=done, text=text, refresh=True
                )
        elif (now := time.monotonic()) >= self._next_line:
            say(f"[{time.strftime('%H:%M:%S')}] {text}")
            self._next_line = now + min(now - self._start, _LONGEST_SILENCE)

    def close(self) -> None:
        if self._bar:
            with contextlib.suppress(OSError):
                self._bar.stop()

    def _in_the_cell(self, done: int, total: int, text: str) -> None:
        """HTML's own bar, which needs no widgets."""
        from IPython.display import display

        bar = f'<progress value="{done}" max="{total}"></progress> {html.escape(text)}'
        shown = {"text/html": bar, "text/plain": text}
        if self._cell:
            self._cell.update(shown, raw=True)
        else:
            self._cell = display(shown, raw=True, display_id=True)


def _in_a_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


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
