"""A user's own data: x_train, y_train, x_test and y_test in one .npz file."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sim.data import conventions
from sim.data.assemble import assemble
from sim.data.damage import blaming, placeholder
from sim.data.dataset import DataInfo, Dataset
from sim.errors import InputError

_NAMES = ("x_train", "y_train", "x_test", "y_test")


def describe(path: Path) -> DataInfo:
    """Reads the labels, and only the headers of the inputs."""
    with blaming(path):
        status = path.stat()
    return _describe(path, status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=1024)
def _describe(path: Path, *_version: int) -> DataInfo:
    with _opened(path) as arrays:
        counts = np.bincount(arrays.labels()[0])
        nbytes = sum(
            math.prod(shape) * (1 if dtype == np.uint8 else 4)
            for shape, dtype in (arrays.headers["x_train"], arrays.headers["x_test"])
        )
        return DataInfo(arrays.input_shape, tuple(counts.tolist()), nbytes)


def load(path: Path) -> Dataset:
    with _opened(path) as arrays:
        train_labels, test_labels = arrays.labels()
        train, test = conventions.inputs(arrays.read("x_train"), arrays.read("x_test"))
    return assemble((train, train_labels), (test, test_labels))


class _Arrays:
    """An open file whose four headers fit together."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}
        if missing := [name for name in _NAMES if name not in self._members]:
            raise InputError(
                f"has no {', '.join(missing)}; it holds {', '.join(self._members) or 'nothing'}. "
                "Save it with numpy.savez(file, x_train=..., y_train=..., x_test=..., y_test=...)"
            )
        self.headers = {name: self._header(name) for name in _NAMES}
        if problems := [*self._split_problems("train"), *self._split_problems("test")]:
            raise InputError(*problems)
        train, test = self.headers["x_train"][0], self.headers["x_test"][0]
        self.input_shape = conventions.input_shape(train[1:])
        if self.input_shape != conventions.input_shape(test[1:]):
            raise InputError(f"x_train is {train} and x_test is {test}: examples must be alike")

    def read(self, name: str) -> NDArray[Any]:
        with self._archive.open(self._members[name]) as file:
            return npy.read_array(file, allow_pickle=False)

    def labels(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return conventions.labels(self.read("y_train"), self.read("y_test"))

    def _header(self, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        with self._archive.open(self._members[name]) as file:
            old = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                file
            )
            stored = self._archive.getinfo(self._members[name]).file_size - file.tell()
        if dtype.hasobject:
            raise InputError(
                f"{name} holds Python objects, which only a pickle can load: save it as an "
                "array of numbers, with examples of equal size"
            )
        if stored < math.prod(shape) * dtype.itemsize:
            raise InputError(f"{name} is truncated")
        return shape, dtype

    def _split_problems(self, split: str) -> Iterator[str]:
        (inputs, dtype), (labels, _) = self.headers[f"x_{split}"], self.headers[f"y_{split}"]
        if dtype.kind not in "buif":
            yield f"x_{split} has the type {dtype}: inputs must be real numbers"
        if not 1 <= len(inputs) <= 4 or 0 in inputs:
            yield f"x_{split} has the shape {inputs}: it must hold feature vectors or images"
        elif inputs[:1] != labels[:1] and labels != (1, inputs[0]):
            yield f"x_{split} is {inputs} and y_{split} is {labels}: each example needs one label"


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[_Arrays]:
    with blaming(path), path.open("rb") as file:
        start = file.peek(100)
        if not start.startswith(b"PK"):
            raise InputError(placeholder(start) or "is not a file that numpy.savez wrote")
        with zipfile.ZipFile(file) as archive:
            yield _Arrays(archive)
