"""Examples from arrays by name: x and y, or x_train, y_train, x_test and y_test."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sim.data import conventions
from sim.data.account import Account, some
from sim.data.array_files import FileArrays
from sim.data.reading import CLIENT_NAMES, LABEL_NAMES, Array, End, Examples, Reading, plain
from sim.errors import InputError

_NAMES = {
    "x": ("x", "data", "inputs", "images", "features"),
    "y": LABEL_NAMES,
    "client": CLIENT_NAMES,
}
_OPTIONS = {"x": "inputs", "y": "label", "client": "client"}
_OPTIMUM = "optimum"


def splits_in(
    arrays: Mapping[str, Any], reading: Reading, account: Account, is_test_file: bool = False
) -> list[Examples]:
    """Only the arrays that are needed are asked for."""
    named = [s for s in ("", "train", "test") if any(_matches(arrays, reading, r, s) for r in "xy")]
    splits = [each for each in named if each] if "train" in named else [""]
    if is_test_file and "test" in named and "train" not in named:
        splits = [""] if all(_matches(arrays, reading, role, "") for role in "xy") else ["test"]
    found = {(role, s): _find(arrays, reading, role, s) for s in splits for role in "xy"}
    if missing := [_called(*key) for key, name in found.items() if not name]:
        raise InputError(
            f"has no {', '.join(missing)}; it holds {some(list(map(str, arrays))) or 'no array'}. "
            "The arrays must be x and y, or x_train, y_train, x_test and y_test. Those of a "
            "file may also be named by dataset_options.inputs and dataset_options.label",
            *_why_unread(arrays),
        )
    matlab = arrays if isinstance(arrays, FileArrays) else None
    stored = [(arrays[found["x", s]], arrays[found["y", s]]) for s in splits]
    if matlab and not reading.examples:
        reading = _with_the_end_that_shows(reading, stored)
    examples = [
        examples_of(s, *pair, reading, account, matlab is not None)
        for s, pair in zip(splits, stored, strict=True)
    ]
    ids_name, ids = _client_ids(arrays, reading, splits[0], len(examples[0].inputs))
    optimum = _optimum(arrays, account)
    used = [*found.values(), *filter(None, [ids_name]), *[_OPTIMUM] * (optimum is not None)]
    unused = [str(x) for x in (*arrays, *(matlab.unread if matlab else ())) if x not in used]
    labels = sum(len(each.labels) for each in examples)
    account.count(labels, "labels", sum(len(each.inputs) for each in examples), {})
    account.note(f"arrays: {', '.join(used)}" + f"; not used: {some(unused)}" * bool(unused))
    if "test" in named and "test" not in splits:
        account.doubt(
            "its test arrays are not used, since no others are found as x_train and y_train"
        )
    if matlab and reading.pixels is None and matlab.packed & {found["x", s] for s in splits}:
        account.corrections.add("MATLAB's packed numbers")
    return [examples[0]._replace(client_ids=ids, optimum=optimum), *examples[1:]]


def _with_the_end_that_shows(reading: Reading, splits: list[tuple[Array, Array]]) -> Reading:
    """A square split may have its examples along either end. It follows the other split."""
    oblong = [(x, y) for x, y in splits if x.shape[:1] != x.shape[-1:]]
    ends = {end for x, y in oblong for end in _fitting_ends(x, _in_rows(y, reading, True))}
    return dataclasses.replace(reading, examples=ends.pop()) if len(ends) == 1 else reading


def _fitting_ends(inputs: Array, labels: Array) -> list[End]:
    ends: dict[End, object] = {"first": inputs.shape[:1], "last": inputs.shape[-1:]}
    return [end for end, length in ends.items() if length == labels.shape[:1]]


def _in_rows(labels: Array, reading: Reading, may_be_columns: bool) -> Array:
    if not reading.real_targets:
        in_columns = conventions.is_one_hot(labels.T) and not conventions.is_one_hot(labels)
    else:  # there are more examples than targets, unless the user says where they are
        is_wide = labels.ndim == 2 and len(labels) < labels.shape[1]
        in_columns = is_wide and reading.examples != "first"
    is_one_row = labels.ndim == 2 and len(labels) == 1
    return labels.T if (may_be_columns and in_columns) or is_one_row else labels


def _optimum(arrays: Mapping[str, Any], account: Account) -> Array | None:
    """An array that only has the name, and holds no weights, is listed as not used."""
    with contextlib.suppress(InputError):
        found = as_array(_OPTIMUM, arrays[_OPTIMUM]) if _OPTIMUM in list(arrays) else np.empty(0)
        if found.size and found.dtype.kind in "iuf":
            if np.isfinite(found).all():
                return found.astype(np.float64).ravel()
            account.doubt("its optimum holds NaN or infinity, so there is no optimality_gap")
    return None


def _why_unread(arrays: Mapping[str, Any]) -> Iterator[str]:
    yield from list(arrays.unread.values())[:5] if isinstance(arrays, FileArrays) else ()
    for name in list(arrays)[:5]:
        try:
            arrays[name]
        except InputError as error:
            yield str(error)


def _called(role: str, split: str) -> str:
    return f"{role}_{split}" if split else role


def _matches(arrays: Mapping[str, Any], reading: Reading, role: str, split: str) -> list[str]:
    given = getattr(reading, _OPTIONS[role])
    stems = _NAMES[role] if given is None else (plain(str(given)),)
    if split == "test":  # Xtest goes with inputs = "Xtrain"
        stems = (*stems, *(re.sub("^train(ing)?|train(ing)?$", "", each) for each in stems))
    affixes = (split, f"{split}ing") if split else ("",)
    wanted = {name for s in stems for affix in affixes for name in (s + affix, affix + s)}
    return [name for name in arrays if plain(str(name)) in wanted]


def _find(arrays: Mapping[str, Any], reading: Reading, role: str, split: str) -> str:
    found = _matches(arrays, reading, role, split)
    given = getattr(reading, _OPTIONS[role])
    exact = [name for name in found if name == given or str(name).lower() == _called(role, split)]
    if len(found) > 1 and not exact:
        raise InputError(
            f"has both {found[0]} and {found[1]}: call the one that you mean "
            f"{_called(role, split)}, or in a file name it with dataset_options.{_OPTIONS[role]}"
        )
    as_given = [given] if split == "train" and given in list(arrays) else []
    return (exact or found or as_given or [""])[-1]


def as_array(name: str, value: Any) -> Array:
    """Also of a tensor, a sparse matrix, a DataFrame or a list."""
    for method in ("detach", "cpu", "toarray"):
        value = getattr(value, method)() if hasattr(type(value), method) else value
    try:
        array = np.asarray(value)
        # pandas keeps text as Python objects.
        return np.array(array.tolist()) if array.dtype.hasobject else array
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array with examples of one size ({error})") from None


def examples_of(
    split: str,
    inputs: Any,
    labels: Any,
    reading: Reading,
    account: Account,
    from_matlab: bool = False,
) -> Examples:
    x, y = _called("x", split), _called("y", split)
    inputs, labels = as_array(x, inputs), as_array(y, labels)
    if inputs.dtype.kind not in "buif":
        hint = ". Stack the real and imaginary parts along an axis" * (inputs.dtype.kind == "c")
        raise InputError(f"{x} has the type {inputs.dtype}: inputs must be real numbers{hint}")
    if not 1 <= inputs.ndim <= 4 or not inputs.size:
        raise InputError(
            f"{x} has the shape {inputs.shape}: it must hold feature vectors or images"
        )
    shapes = f"{x} is {inputs.shape} and {y} is {labels.shape}"
    labels = _in_rows(labels, reading, may_be_columns=from_matlab or reading.examples == "last")
    allowed = [reading.examples] if reading.examples else ["first", "last"][: 1 + from_matlab]
    fitting = [end for end in _fitting_ends(inputs, labels) if end in allowed]
    if not fitting:
        raise InputError(f"{shapes}: each example needs one label")
    if len(fitting) > 1 and inputs.ndim > 1:
        raise InputError(
            f"{shapes}, so the examples may be along its first axis or its last: set "
            'dataset_options.examples to "first" or "last"'
        )
    if fitting == ["last"]:
        account.note(f"{shapes}, so the examples are along its last axis")
        inputs = np.moveaxis(inputs, -1, 0)
    if conventions.is_one_hot(labels) and not reading.real_targets:
        account.note("labels: taken for one-hot")
    return Examples(inputs, labels, from_matlab=from_matlab)


def _client_ids(
    arrays: Mapping[str, Any], reading: Reading, split: str, count: int
) -> tuple[str, Array | None]:
    """An array that only has the name, such as `clients = 20`, is one more to be ignored."""
    for name in (n for s in (split, "") for n in _matches(arrays, reading, "client", s)):
        try:
            ids = as_array(name, arrays[name]).squeeze()
        except InputError:
            continue
        kind = ids.dtype.kind
        if ids.shape == (count,) and (kind in "iuSU" or (kind == "f" and np.isfinite(ids).all())):
            return name, ids
    if reading.client is not None:
        raise InputError(f"has no array {reading.client!r} with {count:,} client ids, none missing")
    return "", None
