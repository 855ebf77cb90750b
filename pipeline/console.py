"""Messages for the user, which go to standard error."""

import contextlib
import sys
from collections.abc import Mapping

_ORDER = ("finished", "diverged", "failed", "running", "interrupted", "pending")


def say(message: str) -> None:
    # A closed terminal or a log on a full disk must not cost a checkpoint.
    with contextlib.suppress(OSError, ValueError):
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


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
