"""Writes that a crash cannot tear."""

import contextlib
import errno
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from pipeline.errors import StorageError
from pipeline.store.retrying import PASSING, SharedPath, Value, retried
from sim.errors import InputError

FORMAT_VERSION = 3

_CAUSES = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EROFS: "the file system is read-only",
    errno.EACCES: "the folder is read-only for this user",
    errno.EPERM: "the folder is read-only for this user",
}


@contextlib.contextmanager
def writing(path: Path, retrying: bool = False) -> Iterator[None]:
    """Turn a failure to write `path` into a StorageError that names the cause.

    With `retrying`, a passing error is left to the caller's `retried`.
    """
    try:
        yield
    except OSError as error:
        if retrying and error.errno in PASSING:
            raise
        cause = _CAUSES.get(error.errno or 0, error.strerror or str(error))
        raise StorageError(f"cannot write {path}: {cause}") from error


def write_atomically(path: Path, content: bytes, staging: Path | None = None) -> None:
    replace_with(lambda file: file.write(content), path, staging)


def replace_with(
    write: Callable[[BinaryIO], Value], path: Path, staging: Path | None = None
) -> Value:
    """Replace `path` whole or not at all, by way of a file in `staging` (default: beside it).

    After a passing error it starts over: what a failed fsync was to save may be gone.
    """
    return retried(lambda: _replace_once(write, path, staging), path)


def _replace_once(write: Callable[[BinaryIO], Value], path: Path, staging: Path | None) -> Value:
    temporary = Path(staging or path.parent, f".{uuid.uuid4().hex}.tmp")
    with writing(path, retrying=True):
        try:
            with temporary.open("wb") as file:
                result = write(file)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()
    _sync_folder(path.parent)
    return result


def _sync_folder(folder: Path) -> None:
    # Some network file systems cannot sync a folder; the rename is atomic there all the same.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def json_bytes(value: Any) -> bytes:
    return (json.dumps(value, indent=1) + "\n").encode()


def read_json(path: Path) -> Any:
    """The file's value, or None if it is missing or damaged."""
    try:
        return json.loads(SharedPath(path).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def check_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this airsweep reads up to "
            f"{FORMAT_VERSION}: upgrade airsweep to open it"
        )
