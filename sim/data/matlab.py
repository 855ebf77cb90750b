"""The variables of a .mat file: version 4 or 5 to 7 through SciPy, and 7.3, which is HDF5."""

import contextlib
import functools
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim.data import reading
from sim.data.isolated import isolated
from sim.errors import InputError

START = 520  # the bytes that tell the version
_HDF5 = b"\x89HDF"
# The first number of a version 4 file has a digit each for byte order, precision and kind.
_VERSION_4 = {
    (1000 * big + 10 * precision + kind).to_bytes(4, "big" if big else "little")
    for big in (0, 1)
    for precision in range(6)
    for kind in range(3)
}
_CONVERSIONS = {
    "string": "cellstr({})",
    "categorical": "cellstr({})",
    "table": "table2array({})",
    "struct": "save(file, '-struct', '{}')",
}


class Unread(NamedTuple):
    """A value that is no array."""

    matlab_class: str

    def why(self, name: str) -> str:
        way_out = _CONVERSIONS.get(self.matlab_class, "").format(name)
        return f"{name} is a MATLAB {self.matlab_class}, which is not read" + (
            f": use {way_out} to save it as plain arrays" if way_out else ""
        )


# An array of objects is a cell, which holds further values.
Value = NDArray[Any] | Unread


class Variables(NamedTuple):
    values: dict[str, Value]
    packed: set[str]  # those in which MATLAB has stored whole numbers in a smaller type


def is_matlab(start: bytes) -> bool:
    return _is_hdf5(start) or start[126:128] in (b"IM", b"MI") or start[:4] in _VERSION_4


def read_variables(path: Path, start: bytes) -> Variables:
    import h5py  # noqa: F401, once, and not in each child
    import scipy.io  # noqa: F401

    read = functools.partial(_read, path, start)
    # Only unpacking shows what the cells of version 7 hold. It takes up to three copies.
    return isolated(read, 3 * reading.LARGEST_DATA, 20 + path.stat().st_size // 2**17)


def _is_hdf5(start: bytes) -> bool:
    return _HDF5 in (start[:4], start[512:516]) or start.startswith(b"MATLAB 7.3")


def _read(path: Path, start: bytes) -> Variables:
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _hdf5(path) if _is_hdf5(start) else _classic(path, start)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # SciPy and h5py raise a dozen kinds
        raise InputError(f"is truncated or damaged ({error})") from None
    _check_size(sum(each.nbytes for value in found.values.values() for each in _leaves(value)))
    return found


def _check_size(nbytes: int) -> None:
    reading.check_size("its arrays take", nbytes)


def _leaves(value: Any) -> list[NDArray[Any]]:
    if not isinstance(value, np.ndarray):
        return []
    return [x for each in value.flat for x in _leaves(each)] if value.dtype == object else [value]


def _cell(shape: tuple[int, ...], values: list[Value]) -> NDArray[Any]:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _dense(matrix: Any) -> NDArray[Any]:
    _check_size(math.prod(matrix.shape) * max(matrix.dtype.itemsize, 8))
    matrix = matrix.tocsc()
    matrix.check_format()
    return np.asarray(matrix.astype(np.result_type(matrix.dtype, float)).toarray())


def _classic(path: Path, start: bytes) -> Variables:
    from scipy.io import loadmat, whosmat

    is_version_4 = start[:4] in _VERSION_4
    codec = {"uint16_codec": "utf-16-le" if start[126:128] == b"IM" else "utf-16-be"}
    load = functools.partial(loadmat, **{} if is_version_4 else codec)
    with path.open("rb") as file:
        with contextlib.suppress(TypeError):  # at an object, which has no shape
            numeric = (x for x in whosmat(file) if re.fullmatch(r"u?int\d+|single|double", x[2]))
            _check_size(sum(math.prod(shape) * np.dtype(x).itemsize for _, shape, x in numeric))
        values = _classic_values(load(file))
        whole = [k for k, v in values.items() if any(x.dtype.kind in "iu" for x in _leaves(v))]
        # `mat_dtype` undoes the packing, but drops imaginary parts, so it only gives the types.
        typed = _classic_values(load(file, mat_dtype=True, variable_names=whole))
    packed = set()

    def as_its_class(name: str, stored: Any, like: Any) -> Any:
        if isinstance(stored, np.ndarray) and stored.dtype == object:
            pairs = zip(stored.flat, like.flat, strict=True)
            return _cell(stored.shape, [as_its_class(name, *pair) for pair in pairs])
        if isinstance(stored, Unread) or stored.dtype.kind not in "iu" or like.dtype == bool:
            return stored
        if is_version_4 or like.dtype != stored.dtype:
            packed.add(name)
        return stored.astype(float) if is_version_4 else like

    values |= {name: as_its_class(name, values[name], typed[name]) for name in whole}
    return Variables(values, packed)


def _classic_values(loaded: dict[str, Any]) -> dict[str, Value]:
    from scipy.io.matlab import MatlabOpaque
    from scipy.sparse import issparse

    def value(stored: Any) -> Value:
        if issparse(stored):
            return _dense(stored)
        if isinstance(stored, MatlabOpaque):
            return Unread(_text(stored[0][-2]))
        if not isinstance(stored, np.ndarray):  # SciPy's words for a variable that it gave up
            raise ValueError(stored)
        if stored.dtype.names or type(stored) is not np.ndarray:
            return Unread("struct" if type(stored) is np.ndarray else "object")
        if stored.dtype == object:
            return _cell(stored.shape, [value(each) for each in stored.flat if each is not None])
        return stored

    def name(key: str, stored: Any) -> str:
        is_nameless = key == "None" and isinstance(stored, MatlabOpaque) and len(stored[0]) == 4
        return _text(stored[0][0]) if is_nameless else key

    return {name(k, v): value(v) for k, v in loaded.items() if not k.startswith("__")}


def _text(stored: Any) -> str:
    return stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)


def _hdf5(path: Path) -> Variables:
    import h5py
    from scipy.sparse import csc_array

    def numbers(node: Any) -> NDArray[Any]:
        array = np.asarray(node)
        is_complex = array.dtype.names == ("real", "imag")
        return array["real"] + 1j * array["imag"] if is_complex else array

    def value(node: Any) -> Value:
        attributes = getattr(node, "attrs", {})
        kind = _text(attributes.get("MATLAB_class", ""))
        if "MATLAB_sparse" in attributes:
            starts = numbers(node["jc"])
            entries = [numbers(node.get(part, np.zeros(0, int))) for part in ("data", "ir")]
            shape = (int(attributes["MATLAB_sparse"]), len(starts) - 1)
            return _dense(csc_array((*entries, starts), shape))
        if "MATLAB_object_decode" in attributes or not isinstance(node, h5py.Dataset):
            return Unread(kind or "struct")
        if attributes.get("MATLAB_empty"):
            return np.zeros((0, 0))
        array = numbers(node).T if kind else numbers(node)  # MATLAB stores its axes in reverse
        if kind == "char":
            rows = np.ascontiguousarray(array, "<u2").reshape(len(array), -1)
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        if kind == "cell":
            return _cell(array.shape, [value(root[each]) for each in array.flat])
        return array if array.dtype.kind in "biufcSU" else Unread(kind or "object")

    with path.open("rb") as file, h5py.File(file) as root:
        sizes: list[int] = []  # also of what the cells hold, which lies in a group of its own
        root.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
        _check_size(sum(sizes))
        return Variables({k: value(v) for k, v in root.items() if not k.startswith("#")}, set())
