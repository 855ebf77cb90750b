"""Arrays in memory as files that are named after their content. Nothing is pickled."""

import functools
import hashlib
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from sim.parts.registry import DATA_FILES

_ROLES = ("x", "y", "client")
_DATASET_FORMS = (
    "a pair (x, y), a triple (x, y, client), a data frame, or a dict with x and y, or with "
    "x_train, y_train, x_test and y_test. To try several, give a list of those"
)


def is_of(value: Any, library: str, *classes: str) -> bool:
    """`isinstance`, with no import of a heavy library."""
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, name) for name in classes if module))


def is_array(value: Any) -> bool:
    """Also a tensor, a data frame or a series."""
    return (
        isinstance(value, np.ndarray)
        or is_of(value, "torch", "Tensor")
        or is_of(value, "pandas", "DataFrame", "Series")
    )


def returned_array(value: Any) -> Any:
    """What a part has returned. If that is no array, as None is not, its dtype is `object`."""
    try:
        return as_numpy(value)
    except ValueError:
        return np.array(None)


def as_numpy(value: Any) -> NDArray[Any]:
    """Raises a ValueError for what only a pickle could store."""
    if is_of(value, "torch", "Tensor"):
        value = value.detach().cpu().to_dense()
        value = (value.float() if "bfloat" in str(value.dtype) else value).numpy(force=True)
    if np.ma.is_masked(value):
        raise ValueError("has masked entries: fill them, or leave them out")
    array = np.asarray(value)
    array = np.array(array.tolist()) if array.dtype.hasobject else array  # as pandas keeps text
    if array.dtype.hasobject:
        raise ValueError("holds Python objects: it must hold arrays of numbers or of text")
    return np.asarray(array, order="C")


class ArrayFile:
    """Named arrays as an .npz file, or a data frame as a .csv file."""

    def __init__(self, content: Any) -> None:
        self._table, self._arrays = b"", {}
        if isinstance(content, Mapping):
            self._arrays = {str(name): as_numpy(each) for name, each in content.items()}
        else:
            self._table = content.to_csv(index=False, lineterminator="\n").encode()
        digest = hashlib.sha256(self._table)
        for name, array in sorted(self._arrays.items()):
            digest.update(repr((name, array.dtype.descr, array.shape)).encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        # Results show this name, so it tells two arrays apart.
        self.name = f"array-{digest.hexdigest()[:12]}.{'csv' if self._table else 'npz'}"

    def write(self, file: BinaryIO) -> None:
        if self._table:
            file.write(self._table)
        else:
            np.savez(file, allow_pickle=False, **self._arrays)


def array_file(key: str, value: Any) -> ArrayFile | None:
    """The file for a parameter's value, if that is data in memory. Raises a ValueError."""
    if key not in DATA_FILES:
        return None
    if isinstance(value, Mapping):
        return ArrayFile(value) if any(map(_is_data, value.values())) else None
    if key != "dataset":
        return ArrayFile({key: value}) if _is_data(value) else None
    if is_of(value, "pandas", "DataFrame"):
        return ArrayFile(value)
    if _is_examples(value) and len(value) in (2, 3):
        return ArrayFile(dict(zip(_ROLES, value, strict=False)))
    # A tuple of two pairs is how Keras gives a training set and a test set.
    is_split = type(value) is tuple and len(value) == 2 and all(map(_is_examples, value))
    if _is_data(value) or _is_examples(value) or (is_split and _differ_in_size(*value)):
        raise ValueError(f"arrays must be {_DATASET_FORMS}")
    return None


def as_temporary_file(key: str, value: Any) -> Any:
    """For a Config: data in memory as a file that lasts as long as this process."""
    if not (content := array_file(key, value)):
        return value
    path = Path(_temporary_folder().name, content.name)
    if not path.exists():
        with (partial := path.with_suffix(".tmp")).open("wb") as file:
            content.write(file)
        partial.replace(path)
    return path


@functools.cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="airsweep-")


def _is_data(value: Any) -> bool:
    """A row of names or classes is an axis."""
    if not is_array(value):
        return False
    return value.ndim > 1 or getattr(value.dtype, "kind", "f") not in "OSUT"


def _is_examples(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and any(map(_is_data, value))):
        return False
    # Data frames may stand in an axis, beside each other or beside names and pairs.
    others = [each for each in value if not is_of(each, "pandas", "DataFrame")]
    is_xy = not others and len(value) == 2 and value[1].shape[1] == 1
    return is_xy or any(is_array(each) or _is_column(each) for each in others)


def _is_column(value: Any) -> bool:
    return isinstance(value, list | range) and len(value) > 0 and np.isscalar(value[0])


def _differ_in_size(first: Any, second: Any) -> bool:
    return len(first[0]) != len(second[0])
