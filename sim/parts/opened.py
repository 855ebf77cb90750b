"""The files that the user's code reads, each with a checksum of its content."""

import contextlib
import functools
import hashlib
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from sim.parts.ownership import is_library_folder, is_loaded_by_us, users_frame

_OF_THE_SYSTEM = ("/dev", "/etc", "/proc", "/run", "/sys", "/usr/lib", "/usr/share/zoneinfo")
_CACHE_VARIABLES = ("XDG_CACHE_HOME", "HF_HOME", "TORCH_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
_CACHES = {"__pycache__", "Caches", "cache"}
_CODE = (".py", ".pyc")
# Their libraries open these in native code, of which Python's audit hook hears nothing.
_NATIVE_FORMAT = r"\.(arrow|feather|h5|hdf5?|mat|nc|onnx|parquet|safetensors)\b"
_WATCHES: list["FileWatch"] = []


class FileWatch:
    """A file that the code writes, or that is newer than the watch, is its output and left out."""

    def __init__(self, most: float = math.inf) -> None:
        """It overlooks what is read after the `most` files."""
        self._most = most
        self._read: dict[Path, str] = {}  # as the code named each, which may be relative
        self._perhaps_written: set[Path] = set()
        self._written: set[Path] = set()
        self._since = time.time()

    def files_read(self, earlier: Mapping[Path, str] = {}) -> dict[Path, str]:
        """With those that an `earlier` watch saw read, unless this one saw them written."""
        self._written |= {
            path.absolute() for path in self._perhaps_written if not self._is_old(path)
        }
        read = {**self._read, **earlier}.items()
        return {path: x for path, x in read if x and path.absolute() not in self._written}

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        _listen()
        _WATCHES.append(self)
        try:
            yield
        finally:
            _WATCHES.remove(self)

    @contextlib.contextmanager
    def watching_calls(self, wanted: bool) -> Iterator[None]:
        """Also notices a file in a native format that the code hands to a library. It is slow."""
        if not wanted or sys.getprofile():
            yield
            return
        sys.setprofile(self._hear_call)
        try:
            yield
        finally:
            sys.setprofile(None)

    def notice(
        self, path: Path, user: FrameType, is_written: bool = False, may_be_written: bool = False
    ) -> None:
        if may_be_written:
            self._perhaps_written.add(path)
        if is_written:
            self._written.add(path.absolute())
        elif path not in self._read and len(self._read) < self._most:
            self._read[path] = ""  # first, since taking the checksum opens it too
            beside = Path(user.f_code.co_filename).absolute().parent
            with contextlib.suppress(OSError, ValueError):
                if _is_input(path.absolute(), beside) and self._is_old(path):
                    self._read[path] = file_checksum(path)

    def _is_old(self, path: Path) -> bool:
        with contextlib.suppress(OSError, ValueError):
            return path.stat().st_mtime <= self._since
        return False

    def _hear_call(self, frame: FrameType, event: str, _: object) -> None:
        if event != "call" or not (frame.f_back and is_loaded_by_us(frame.f_back)):
            return
        callee = str(frame.f_globals.get("__name__")).partition(".")[0]
        if is_loaded_by_us(frame) or callee in sys.stdlib_module_names:  # it only builds the path
            return
        # A decorator's wrapper has its arguments in a tuple.
        groups = (x if type(x) is tuple else (x,) for x in frame.f_locals.values())
        for value in (each for group in groups for each in group):
            if isinstance(value, str | Path) and names_a_native_format(str(value)[-20:]):
                self.notice(Path(value), frame.f_back, may_be_written=True)


def names_a_native_format(text: str) -> bool:
    return re.search(_NATIVE_FORMAT, text, re.IGNORECASE) is not None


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
            is_written = bool(arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_CREAT))
            path = Path(os.fsdecode(arguments[0]))
            _WATCHES[-1].notice(path, frame, is_written, bool(arguments[2] & os.O_RDWR))

    sys.addaudithook(hear)
