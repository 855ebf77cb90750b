"""An .npz file's arrays, each read only when it is asked for, and after a look at its header."""

import contextlib
import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from sim.data.damage import placeholder
from sim.errors import InputError


class _Arrays(Mapping[str, NDArray[Any]]):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        import psutil

        self._archive = archive
        self._members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        self._room = psutil.virtual_memory().total

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, name: str) -> NDArray[Any]:
        with self._archive.open(self._members[name]) as file:
            old = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = header(file)
            nbytes = math.prod(shape) * dtype.itemsize
            if dtype.hasobject:
                raise InputError(
                    f"{name} holds Python objects, which only a pickle can load, and that can "
                    "run any code. Save it as plain arrays, with examples of equal size. If you "
                    "trust the file, load it with allow_pickle=True in a function of your own, as "
                    "dataset = 'mine.py:load'"
                )
            if self._archive.getinfo(self._members[name]).file_size - file.tell() < nbytes:
                raise InputError(f"{name} is truncated")
            if nbytes > self._room:
                raise InputError(
                    f"{name} takes {nbytes / 2**30:,.1f} GiB, and the limit is the memory that "
                    "this machine has"
                )
            self._room -= nbytes
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Mapping[str, NDArray[Any]]]:
    with path.open("rb") as file:
        start = file.peek(100)
        if not start.startswith(b"PK"):
            raise InputError(placeholder(start) or "is not a file that numpy.savez wrote")
        with zipfile.ZipFile(file) as archive:
            yield _Arrays(archive)
