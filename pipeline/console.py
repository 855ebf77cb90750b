"""Messages for the user, which go to standard error."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO, cast

from sim.errors import InputWarning

_ORDER = ("finished", "diverged", "failed", "running", "interrupted", "pending")


def say(message: str) -> None:
    # A closed terminal or a log on a full disk must not cost a checkpoint.
    with contextlib.suppress(OSError, ValueError):
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


@contextlib.contextmanager
def for_a_command() -> Iterator[None]:
    """Output that nobody reads any more is dropped, and warnings about input are plain lines."""
    usual = warnings.showwarning
    shown = set()

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place)
        elif str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    with (
        contextlib.redirect_stdout(sys.stdout and cast(TextIO, _Unbreakable(sys.stdout))),
        contextlib.redirect_stderr(sys.stderr and cast(TextIO, _Unbreakable(sys.stderr))),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = cast(Any, show)
        yield


class _Unbreakable:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._forgive(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._forgive(self._stream.flush)

    def _forgive(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            if error.errno != errno.EPIPE:
                raise
            # What is left in the buffer would fail again as Python exits.
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def describe_counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{counts[status]:,} {status}" for status in _ORDER if counts.get(status))


def describe_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def printable(text: str) -> str:
    """One line, with nothing that a terminal or a font would act on."""
    return "".join(c if c.isprintable() else " " for c in text) if not text.isprintable() else text
