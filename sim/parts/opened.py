"""The files that the user's code reads, each with a checksum of its content."""

import contextlib
import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sim.parts.ownership import is_library_folder, users_frame

_OF_THE_SYSTEM = ("/dev", "/etc", "/proc", "/run", "/sys", "/usr/lib", "/usr/share/zoneinfo")
_CACHE_VARIABLES = ("XDG_CACHE_HOME", "HF_HOME", "TORCH_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
_CACHES = {"__pycache__", "Caches", "cache"}
_CODE = (".py", ".pyc")
# Their libraries read these without Python seeing it, so they count if the code names them.
_READ_UNSEEN = (".h5", ".hdf5", ".mat", ".nc", ".parquet", ".feather", ".safetensors", ".onnx")
_WATCHES: list["FileWatch"] = []


class FileWatch:
    """A file that the code writes, or that is newer than the watch, is its output and left out."""

    def __init__(self) -> None:
        self.read: dict[Path, str] = {}  # as the code named each, which may be relative
        self._written: set[Path] = set()
        self._since = time.time()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        _listen()
        _WATCHES.append(self)
        try:
            yield
        finally:
            _WATCHES.remove(self)

    def notice(self, path: Path, beside: Path, is_written: bool = False) -> None:
        """`beside` is the folder of the code that opens it."""
        if is_written:
            self._written.add(path.absolute())
            self.read = {k: v for k, v in self.read.items() if k.absolute() not in self._written}
        elif path not in self.read and path.absolute() not in self._written:
            with contextlib.suppress(OSError, ValueError):
                if _is_input(path.absolute(), beside) and path.stat().st_mtime <= self._since:
                    self.read[path] = file_checksum(path)

    def notice_named(self, texts: Iterable[Any], beside: Path) -> None:
        for text in texts:
            if isinstance(text, str | Path) and str(text).lower().endswith(_READ_UNSEEN):
                self.notice(Path(text), beside)
                self.notice(beside / text, beside)


def file_checksum(path: Path) -> str:
    status = path.stat()
    return _checksum(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=4096)
def _checksum(path: Path, *_version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_input(path: Path, beside: Path) -> bool:
    """Hidden folders hold credentials and caches. The user's work may itself lie in one."""
    near = max(len(Path(os.path.commonpath([path, x])).parts) for x in (beside, Path.cwd()))
    caches = (os.environ[name] for name in _CACHE_VARIABLES if os.environ.get(name))
    places = (Path(each) for each in (*_OF_THE_SYSTEM, *caches))
    return (
        path.suffix not in _CODE
        and path.is_file()
        and not any(x in _CACHES or (x[0] == "." and x != "..") for x in path.parts[near:])
        and not any(path.is_relative_to(each) and len(each.parts) > near for each in places)
        and not is_library_folder(str(path.parent))
    )


@functools.cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not _WATCHES or isinstance(arguments[0], int):
            return
        if frame := users_frame(sys._getframe(1)):
            beside = Path(frame.f_code.co_filename).absolute().parent
            is_written = bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
            _WATCHES[-1].notice(Path(os.fsdecode(arguments[0])), beside, is_written)

    sys.addaudithook(hear)
