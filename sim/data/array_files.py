"""The arrays in an .npz, .npy or .mat file. The content decides how it is read, not the name."""

import fnmatch
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from sim.data import matlab
from sim.data.account import some
from sim.data.damage import blaming, placeholder
from sim.data.reading import LARGEST_DATA, check_size
from sim.errors import InputError

Summary = TypeVar("Summary")
LARGEST_FILE = LARGEST_DATA


class FileArrays(dict[str, NDArray[Any]]):
    """A file's arrays of numbers or text, by name."""

    def __init__(self) -> None:
        self.unread: dict[str, str] = {}  # what else it holds, and why that is no array
        self.entries: dict[str, NDArray[Any]] = {}  # of cells, by names such as H{2}
        self.packed: set[str] = set()  # which MATLAB has stored in a smaller type than their own


def read_arrays(path: Path) -> FileArrays:
    """A MATLAB cell of equal arrays is one array, with the cell's axes first.

    Call it while `blaming` the path.
    """
    check_size("the file has", path.stat().st_size, LARGEST_FILE)
    with path.open("rb") as file:
        start = file.peek(matlab.START)
        if start.startswith((b"PK", b"\x93NUMPY")):
            return _numpy(file, start.startswith(b"PK"))
    if not matlab.is_matlab(start):
        writers = "numpy.save, numpy.savez or MATLAB's save (in Octave, save -v7)"
        raise InputError(placeholder(start) or f"is not a file that {writers} wrote")
    arrays = FileArrays()
    values, arrays.packed = matlab.read_variables(path, start)
    for name, value in values.items():
        _add(arrays, name, value)
    return arrays


def pick(arrays: FileArrays, pattern: str) -> NDArray[Any]:
    """The array or cell's entry of that name. With a *, all that match, along a new first axis."""
    if pattern in (known := arrays.entries | arrays):
        return known[pattern]
    names = sorted(fnmatch.filter(arrays, pattern), key=in_natural_order)
    if not names:
        held = f"has no array {pattern!r}; it holds {some(list(arrays)) or 'none'}"
        raise InputError(arrays.unread.get(pattern, held))
    if len(shapes := {arrays[name].shape for name in names}) > 1:
        raise InputError(f"the arrays of {pattern} differ in shape: {', '.join(map(str, shapes))}")
    return np.stack([arrays[name] for name in names])


def finite(array: NDArray[Any], dtype: type[np.inexact]) -> NDArray[Any]:
    if not array.size:
        raise InputError(f"its array is empty, with the shape {array.shape}")
    with np.errstate(over="ignore"):
        converted = array.astype(dtype, copy=False)
    if not (sound := np.isfinite(converted)).all():
        place = tuple(map(int, np.unravel_index(sound.argmin(), array.shape)))
        raise InputError(
            f"has {array[place]} at {place}, counting from 0: every value must be finite"
        )
    return converted


def per_version(summarise: Callable[..., Summary]) -> Callable[..., Summary]:
    """Remember what a function of a file's path gives, for as long as the file stays the same."""

    @functools.lru_cache(maxsize=256)
    def attempt(_version: tuple[int, ...], path: Path, *arguments: Any) -> Summary | InputError:
        try:
            return summarise(path, *arguments)
        except InputError as error:  # a sweep asks again for each of its runs
            return InputError(*error.problems)

    def remembered(path: Path, *arguments: Any) -> Summary:
        with blaming(path):
            status = path.stat()
        found = attempt((status.st_ctime_ns, status.st_mtime_ns, status.st_size), path, *arguments)
        if isinstance(found, InputError):
            raise InputError(*found.problems)
        return found

    return remembered


def _numpy(file: BinaryIO, is_archive: bool) -> FileArrays:
    arrays = FileArrays()
    archive = np.load(file) if is_archive else None
    for name in archive.files if archive is not None else ["array"]:
        try:
            array = np.asarray(np.load(file) if archive is None else archive[name])
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise InputError(f"is truncated or damaged ({error})") from None
            # Loading one could run any code, and the file's other arrays may be all that is needed.
            arrays.unread[name] = f"{name} holds Python objects, which only a pickle can load"
        else:
            _add(arrays, name, array)
    return arrays


def _add(arrays: FileArrays, name: str, value: matlab.Value) -> None:
    array = _stacked(value)
    if array is not None and array.dtype.kind in "iufcSU":
        arrays[name] = array
    elif isinstance(value, matlab.Unread):
        arrays.unread[name] = value.why(name)
    elif value.dtype == object:
        arrays.unread[name] = (
            f"{name} is a cell whose entries differ in shape, or are no arrays: save them joined, "
            f"as vertcat({name}{{:}}), or for a channel choose one, as {name}{{1}}"
        )
    if isinstance(value, np.ndarray) and value.dtype == object:
        for number, each in enumerate(map(_stacked, value.ravel("F")), 1):
            if each is not None:
                # Among a file's channels, each entry of an uneven cell is one to choose from.
                is_listed = array is None and each.dtype.kind == "c"
                (arrays if is_listed else arrays.entries)[f"{name}{{{number}}}"] = each


def _stacked(value: matlab.Value) -> NDArray[Any] | None:
    if isinstance(value, matlab.Unread) or value.dtype != object:
        return None if isinstance(value, matlab.Unread) else value
    entries = [each for each in map(_stacked, value.flat) if each is not None]
    if len(entries) < value.size or len({each.shape for each in entries}) != 1:
        return None
    # MATLAB has no arrays of one axis, so a list is 1 × n or n × 1.
    leading = [length for length in value.shape if length > 1] or [1]
    return np.stack(entries).reshape(*leading, *entries[0].shape)


def in_natural_order(name: str) -> list[Any]:
    """So that H2 comes before H10."""
    return [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", name)]
