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

_ORDER = ("finished", "pruned", "diverged", "failed", "running", "interrupted", "pending")
_STANDARD_ERROR = 2


def say(message: str) -> None:
    # A closed terminal or a log on a full disk must not cost a checkpoint.
    with contextlib.suppress(OSError, ValueError):
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


@contextlib.contextmanager
def for_a_command() -> Iterator[None]:
    """Output that cannot be written is dropped, and warnings about input are plain lines."""
    usual = warnings.showwarning
    shown = set()

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place)
        elif str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    # A file that took the number of a closed stream would get what libraries print.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= _STANDARD_ERROR:
        os.set_inheritable(spare, True)
    os.close(spare)
    with (
        _unbreakable(sys.stderr) as errors,
        contextlib.redirect_stderr(errors),
        _unbreakable(sys.stdout, "standard output") as output,
        contextlib.redirect_stdout(output),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = cast(Any, show)
        yield


def output_is_lost() -> bool:
    """Whether some of the command's standard output was wanted and could not be written."""
    sys.stdout.flush()
    return isinstance(sys.stdout, _Unbreakable) and sys.stdout.has_failed


@contextlib.contextmanager
def _unbreakable(stream: TextIO | None, name: str = "") -> Iterator[TextIO]:
    """The failure of a stream that has a `name` is told once. Python has None for a closed one."""
    stream = stream or os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")  # to which writes fail
    wrapper = _Unbreakable(stream, name)
    try:
        yield cast(TextIO, wrapper)
    finally:
        wrapper.flush()
        try:
            stream.flush()
        except OSError:  # what is left in the buffer would fail again as Python exits
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


class _Unbreakable:
    """Each write is tried, since a full disk may have room again."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream, self._name = stream, name
        self.has_failed = False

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
            # A reader that has left, as `head` does, wants no more.
            if self._name and error.errno != errno.EPIPE and not self.has_failed:
                self.has_failed = True
                cause = "it is closed" if error.errno == errno.EBADF else error.strerror
                warn(f"cannot write {self._name}: {cause}")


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
