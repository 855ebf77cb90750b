"""Examples from arrays by name: x and y, or x_train, y_train, x_test and y_test."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.data import conventions
from sim.data.reading import CLIENT_NAMES, LABEL_NAMES, Examples, Reading, plain
from sim.errors import InputError

_NAMES = {
    "x": ("x", "data", "inputs", "images", "features"),
    "y": LABEL_NAMES,
    "client": CLIENT_NAMES,
}
_OPTIONS = {"x": "inputs", "y": "label", "client": "client"}


def splits_in(
    arrays: Mapping[str, Any], reading: Reading, from_matlab: bool = False
) -> list[Examples]:
    """Only the arrays that are needed are asked for."""
    is_split = any(_matches(arrays, reading, role, "train") for role in "xy")
    splits = ("train", "test") if is_split else ("",)
    found = {(role, s): _find(arrays, reading, role, s) for s in splits for role in "xy"}
    if missing := [_called(*key) for key, name in found.items() if not name]:
        raise InputError(
            f"has no {', '.join(missing)}; it holds {', '.join(map(str, arrays)) or 'no array'}. "
            "The arrays must be x and y, or x_train, y_train, x_test and y_test, unless "
            "dataset_options.inputs and dataset_options.label name them"
            + (". Turn MATLAB's categorical into numbers with double()" if from_matlab else "")
        )
    examples = [
        _examples(s, arrays[found["x", s]], arrays[found["y", s]], reading, from_matlab)
        for s in splits
    ]
    remarks = (f"arrays: {', '.join(found.values())}",)
    ids = _client_ids(arrays, reading, splits[0], len(examples[0].inputs))
    return [examples[0]._replace(client_ids=ids, remarks=remarks), *examples[1:]]


def _called(role: str, split: str) -> str:
    return f"{role}_{split}" if split else role


def _matches(arrays: Mapping[str, Any], reading: Reading, role: str, split: str) -> list[str]:
    given = getattr(reading, _OPTIONS[role])
    stems = _NAMES[role] if given is None else (plain(str(given)),)
    affixes = (split, f"{split}ing") if split else ("",)
    wanted = {name for s in stems for affix in affixes for name in (s + affix, affix + s)}
    return [name for name in arrays if plain(str(name)) in wanted]


def _find(arrays: Mapping[str, Any], reading: Reading, role: str, split: str) -> str:
    found = _matches(arrays, reading, role, split)
    given = getattr(reading, _OPTIONS[role])
    exact = [name for name in found if name == given or name.lower() == _called(role, split)]
    if len(found) > 1 and not exact:
        raise InputError(
            f"has both {found[0]} and {found[1]}: call the one that you mean "
            f"{_called(role, split)}, or in a file name it with dataset_options.{_OPTIONS[role]}"
        )
    return (exact or found or [""])[-1]


def _array(value: Any) -> NDArray[Any]:
    """Also of a tensor, a DataFrame or a list. pandas keeps text as Python objects."""
    array = np.asarray(value)
    return np.array(array.tolist()) if array.dtype.hasobject else array


def _examples(
    split: str, inputs: Any, labels: Any, reading: Reading, from_matlab: bool
) -> Examples:
    inputs, labels = _array(inputs), _array(labels)
    x, y = _called("x", split), _called("y", split)
    if inputs.dtype.kind not in "buif":
        raise InputError(f"{x} has the type {inputs.dtype}: inputs must be real numbers")
    if not 1 <= inputs.ndim <= 4 or not inputs.size:
        raise InputError(
            f"{x} has the shape {inputs.shape}: it must hold feature vectors or images"
        )
    shapes = f"{x} is {inputs.shape} and {y} is {labels.shape}"
    either = from_matlab or reading.examples == "last"
    in_columns = either and conventions.is_one_hot(labels.T) and not conventions.is_one_hot(labels)
    if in_columns or (labels.ndim == 2 and len(labels) == 1):
        labels = labels.T
    ends = {"first": inputs.shape[:1], "last": inputs.shape[-1:]}
    allowed = [reading.examples] if reading.examples else list(ends)[: 1 + from_matlab]
    fitting = [end for end in allowed if ends[end] == labels.shape[:1]]
    if not fitting:
        raise InputError(f"{shapes}: each example needs one label")
    if len(fitting) > 1 and inputs.ndim > 1:
        raise InputError(
            f"{shapes}, so the examples may be along its first axis or its last: set "
            'dataset_options.examples to "first" or "last"'
        )
    return Examples(np.moveaxis(inputs, -1, 0) if fitting == ["last"] else inputs, labels)


def _client_ids(
    arrays: Mapping[str, Any], reading: Reading, split: str, count: int
) -> NDArray[Any] | None:
    """An array that only has the name, such as `clients = 20`, is one more to be ignored."""
    for name in (n for s in (split, "") for n in _matches(arrays, reading, "client", s)):
        try:
            ids = _array(arrays[name]).squeeze()
        except InputError:
            continue
        kind = ids.dtype.kind
        if ids.shape == (count,) and (kind in "iuSU" or (kind == "f" and np.isfinite(ids).all())):
            return ids
    if reading.client is not None:
        raise InputError(f"has no array {reading.client!r} with {count:,} client ids, none missing")
    return None
