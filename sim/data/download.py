"""Fetching a named set through torchvision."""

import contextlib
import os
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from sim.data.official import DatasetFiles, File

_PATIENCE_SECONDS = 20
_FETCHING = threading.Lock()  # a fetch changes settings of the whole process


class DownloadError(Exception):
    """The message is the cause."""


def download(source: DatasetFiles, files: Sequence[File], folder: Path) -> None:
    """Add `files` to `folder`, in torchvision's layout.

    torchvision overwrites files and leaves partial ones behind, so it works in a private folder.
    Only whole files are moved out of it, which also lets several processes fetch at once.
    """
    target = folder / source.folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".download-", dir=folder) as private:
            _fetch(source, private)
            target.mkdir(parents=True, exist_ok=True)
            for file in files:
                _publish(Path(private, source.folder, file.name), target / file.name)
    except OSError as error:
        raise DownloadError(
            f"cannot write to {target} ({error.strerror}): name another folder with --data-dir"
        ) from error


def _fetch(source: DatasetFiles, root: str) -> None:
    import http.client  # loads TLS, which planning a sweep should not wait for

    from torchvision import datasets

    which = {"split": source.split} if source.split else {}
    print(f"Downloading {source.name}", file=sys.stderr)
    try:
        with _FETCHING, _socket_timeout(), contextlib.redirect_stdout(sys.stderr):
            getattr(datasets, source.torchvision_class)(root, download=True, **which)
    except (OSError, RuntimeError, http.client.HTTPException) as error:
        raise DownloadError(" ".join(str(error).split()).rstrip(".")) from error


@contextlib.contextmanager
def _socket_timeout() -> Iterator[None]:
    """torchvision sets none, and a firewall that drops packets would hold it for ever."""
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_PATIENCE_SECONDS)
    try:
        yield
    finally:
        socket.setdefaulttimeout(before)


def _publish(file: Path, target: Path) -> None:
    with file.open("rb") as handle:
        os.fsync(handle.fileno())
    try:
        target.hardlink_to(file)  # unlike a rename, this never replaces a file
    except OSError:
        if not os.path.lexists(target):  # a file system without links
            file.rename(target)
