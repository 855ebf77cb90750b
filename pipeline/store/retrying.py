"""Outlasting a shared file system's passing errors.

NFS gives ESTALE when another host replaces a file that is being read, and Lustre gives EIO while
it takes an evicted client back.
"""

import errno
import functools
import math
import os
import stat
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pipeline.errors import FileSystemError

PASSING = {errno.ESTALE: "ESTALE", errno.EIO: "EIO"}
PATIENCE_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 2.0
_TIDYING_SECONDS = 60.0  # after giving up, in which the clean-up does not wait as long again
_gave_up = -math.inf

Value = TypeVar("Value")


def retried(action: Callable[[], Value], path: Path) -> Value:
    """Repeat `action`, which uses `path`, until it succeeds or fails in another way."""
    global _gave_up
    pause, deadline = _FIRST_PAUSE, math.inf
    while True:
        try:
            return action()
        except OSError as error:
            if error.errno not in PASSING:
                raise
            now = time.monotonic()
            tidying = now < _gave_up + _TIDYING_SECONDS
            deadline = min(deadline, now + PATIENCE_SECONDS / (30 if tidying else 1))
            if now >= deadline:
                _gave_up = _gave_up if tidying else now
                raise FileSystemError(
                    f"the file system keeps failing at {path}: {os.strerror(error.errno)} "
                    f"({PASSING[error.errno]}). What was saved is kept, and the same command goes "
                    "on from there once it works again"
                ) from error
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _retrying(name: str, *done: type[OSError]) -> Any:
    """`done` is the error that a second try meets if only the first one's answer was lost."""
    method = getattr(Path, name)

    @functools.wraps(method)
    def call(path: Path, *arguments: Any, **options: Any) -> Any:
        tries = 0

        def once() -> Any:
            nonlocal tries
            tries += 1
            try:
                result = method(path, *arguments, **options)
                return iter(list(result)) if name in ("iterdir", "glob") else result
            except done:
                if tries == 1 or (name == "rename" and not SharedPath(arguments[0]).exists()):
                    raise
                return None

        return retried(once, path)

    return call


if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # before Python 3.12, Path itself cannot be extended


class SharedPath(_Path):
    """A path whose operations are retried, as are those of every path that is made from it."""

    stat, open, touch = _retrying("stat"), _retrying("open"), _retrying("touch")
    read_bytes, read_text = _retrying("read_bytes"), _retrying("read_text")
    write_bytes, write_text = _retrying("write_bytes"), _retrying("write_text")
    iterdir, glob = _retrying("iterdir"), _retrying("glob")
    mkdir, rmdir = _retrying("mkdir", FileExistsError), _retrying("rmdir", FileNotFoundError)
    unlink = _retrying("unlink", FileNotFoundError)
    rename = _retrying("rename", FileNotFoundError)

    # From Python 3.14, Path's own would answer any error with False.
    def exists(self, **_options: Any) -> bool:
        return self._mode() != 0

    def is_file(self, **_options: Any) -> bool:
        return stat.S_ISREG(self._mode())

    def is_dir(self, **_options: Any) -> bool:
        return stat.S_ISDIR(self._mode())

    def _mode(self) -> int:
        try:
            return int(self.stat().st_mode)
        except (FileNotFoundError, NotADirectoryError):
            return 0


class Place:
    """For a frozen dataclass with a `path`, which becomes a SharedPath."""

    path: Path

    def __post_init__(self) -> None:
        if not isinstance(self.path, SharedPath):
            object.__setattr__(self, "path", SharedPath(self.path))
