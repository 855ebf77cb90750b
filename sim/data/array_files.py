"""The arrays in an .npz, .npy or .mat file. The content decides how it is read, not the name."""

import contextlib
import fnmatch
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from sim.data.damage import blaming, placeholder
from sim.errors import InputError

Arrays = dict[str, NDArray[Any]]
Summary = TypeVar("Summary")
LARGEST_FILE = 8 * 2**30
_HDF5_STARTS = (b"MATLAB 7.3", b"\x89HDF")
_MATLAB_BYTE_ORDERS = (b"IM", b"MI")


def read_arrays(path: Path) -> Arrays:
    """Those of numbers or text. A MATLAB cell of equal arrays is one array, the cell's axes first.

    Call it while `blaming` the path.
    """
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise InputError(f"has {size / 2**30:.1f} GiB, and the limit is {LARGEST_FILE >> 30} GiB")
    with path.open("rb") as file:
        start = file.peek(128)
        if start.startswith((b"PK", b"\x93NUMPY")):
            found = _numpy(file)
        elif start.startswith(_HDF5_STARTS):
            found = _hdf5(file)
        elif start[126:128] in _MATLAB_BYTE_ORDERS:
            found = _matlab(file)
        else:
            writers = "numpy.save, numpy.savez or MATLAB's save (in Octave, save -v7)"
            raise InputError(placeholder(start) or f"is not a file that {writers} wrote")
    return {name: array for name, array in found.items() if array.dtype.kind in "iufcSU"}


def unpacked_bytes(path: Path) -> int:
    """Of a .mat file's arrays, which may be compressed, from their headers. 0 for another file."""
    with path.open("rb") as file:
        start = file.peek(128)
        if start.startswith(_HDF5_STARTS):
            import h5py

            with h5py.File(file) as root:
                return sum(getattr(node, "nbytes", 0) for node in root.values())
        if start[126:128] not in _MATLAB_BYTE_ORDERS:
            return 0
        from scipy.io import whosmat

        with _as_damage():
            listed = whosmat(file)
    numeric = (each for each in listed if re.fullmatch(r"u?int\d+|single|double", each[2]))
    return sum(math.prod(shape) * np.dtype(kind).itemsize for _, shape, kind in numeric)


def pick(arrays: Arrays, pattern: str) -> NDArray[Any]:
    """The array of that name. With a * in it, all that match, along a new first axis."""
    names = sorted(fnmatch.filter(arrays, pattern), key=in_natural_order)
    if not names:
        raise InputError(f"has no array {pattern!r}; it holds {', '.join(arrays) or 'none'}")
    if pattern in arrays:
        return arrays[pattern]
    return _stacked(pattern, [arrays[name] for name in names], (len(names),))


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


def _numpy(file: BinaryIO) -> Arrays:
    found = {}
    with _without_pickles():
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"array": loaded}
        for name in loaded.files:
            with _without_pickles():
                found[name] = np.asarray(loaded[name])
    return found


@contextlib.contextmanager
def _without_pickles() -> Any:
    """Loading one could run any code, and a file's other arrays may be all that is needed."""
    try:
        yield
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise


@contextlib.contextmanager
def _as_damage() -> Any:
    try:
        yield
    except (OSError, TypeError, IndexError) as error:  # SciPy's, for a file that is cut short
        raise ValueError(error) from error


def _matlab(file: BinaryIO) -> Arrays:
    from scipy.io import loadmat

    def unpacked(name: str, array: Any) -> NDArray[Any]:
        array = np.asarray(array)
        if array.dtype != object or not array.ndim:
            return array
        return _stacked(name, [unpacked(name, each) for each in array.flat], array.shape)

    with _as_damage():
        variables = loadmat(file)
    return {k: unpacked(k, v) for k, v in variables.items() if not k.startswith("__")}


def _hdf5(file: BinaryIO) -> Arrays:
    import h5py

    def unpacked(name: str, node: Any) -> NDArray[Any]:
        if not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty"):
            return np.array(None)
        kind, array = node.attrs.get("MATLAB_class"), np.asarray(node)
        array = array.T if kind else array  # MATLAB stores its axes in reverse
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        if kind == b"char":
            return np.array("".join(map(chr, array.flat)))
        if kind == b"cell":
            return _stacked(name, [unpacked(name, root[each]) for each in array.flat], array.shape)
        return array

    with h5py.File(file) as root:
        return {name: unpacked(name, node) for name, node in root.items()}


def _stacked(name: str, arrays: list[NDArray[Any]], shape: tuple[int, ...]) -> NDArray[Any]:
    if not arrays or any(array.dtype.kind not in "iufcU" for array in arrays):
        return np.array(None)
    if len(shapes := {array.shape for array in arrays}) > 1:
        if not any(array.dtype.kind == "c" for array in arrays):
            return np.array(None)  # notes or settings, which nobody will ask for
        raise InputError(f"the arrays of {name} differ in shape: {', '.join(map(str, shapes))}")
    # MATLAB has no arrays of one axis, so a list is 1 × n or n × 1.
    leading = [length for length in shape if length > 1] or [1]
    return np.stack(arrays).reshape(*leading, *arrays[0].shape)


def in_natural_order(name: str) -> list[Any]:
    """So that H2 comes before H10."""
    return [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", name)]
