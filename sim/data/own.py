"""The user's own data, whatever holds it: choose the reader, split if need be, make a Dataset."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sim.data import conventions, images, named_arrays, npz
from sim.data.array_files import in_natural_order, read_arrays, unpacked_bytes
from sim.data.assemble import assemble
from sim.data.damage import blaming
from sim.data.dataset import Dataset
from sim.data.reading import ONLY_CLASSES, Examples, Reading, check_size
from sim.data.splitting import hold_out
from sim.errors import InputError
from sim.parts.code import describe_error
from sim.parts.loading import Part
from sim.parts.registry import TABLE_FILES

# The options that only some kinds of data have.
_OF_TABLES = {"label", "client", "ignore", "decimal", "encoding"}
_OF_ARRAYS = {"label", "client", "inputs", "examples"}
_MANY_CLASSES = 20


def read(path: Path, reading: Reading) -> Dataset:
    with blaming(path):
        splits = _splits(path, reading)
        if len(splits) > 1 and reading.test:
            raise InputError("has a test set of its own, so leave out dataset_options.test")
    if reading.test:
        with blaming(other := _beside(path, reading.test)):
            unowned = dataclasses.replace(reading, client=None)
            *more, test = _splits(other, unowned, splits[0].columns)
            if more:
                raise InputError("is split itself, so it cannot be dataset_options.test")
            splits.append(test)
    with blaming(path):
        return _dataset(splits, reading)


def from_code(part: Part, options: Mapping[str, Any]) -> Dataset:
    try:
        made = part.bind(options)()
    except (Exception, SystemExit) as error:
        raise InputError(f"dataset = {part.label!r} raised {describe_error(error)}") from error
    if isinstance(made, tuple | list) and len(made) in (2, 3):
        made = dict(zip(("x", "y", "client"), made, strict=False))
    if not isinstance(made, Mapping):
        raise part.wrong(f"returned {type(made).__name__}")
    with blaming(part.label):
        return _dataset(named_arrays.splits_in(made, Reading()), Reading())


def version_beyond(path: Path, options: Mapping[str, Any]) -> tuple[int, ...]:
    """What changes with the data, besides the status of `path`. Images are too many to ask each."""
    times = []
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # reading will tell
        test = [_beside(path, str(options["test"]))] if "test" in options else []
        for each in (path, *test):
            times += [folder.stat().st_mtime_ns for folder in (each, *images.folders_in(each))]
    return tuple(times)


def _beside(path: Path, name: str) -> Path:
    return path.parent / Path(name).expanduser()


def _splits(path: Path, reading: Reading, columns: tuple[str, ...] = ()) -> list[Examples]:
    """Training and test examples, or all of them as one."""
    if path.is_dir():
        _only(set(), reading, "a folder of images")
        return images.splits_in(path, reading.shape)
    if path.name.lower().endswith(TABLE_FILES):
        from sim.data.tables.examples import read_table  # pyarrow

        _only(_OF_TABLES, reading, "a table")
        return [read_table(path, reading, columns)]
    _only(_OF_ARRAYS, reading, "a file of arrays")
    if path.name.lower().endswith(".npz"):
        with npz.opened(path) as arrays:
            return named_arrays.splits_in(arrays, reading)
    check_size("its arrays take", unpacked_bytes(path))
    return named_arrays.splits_in(read_arrays(path), reading, from_matlab=True)


def _only(known: set[str], reading: Reading, kind: str) -> None:
    for name in sorted((_OF_TABLES | _OF_ARRAYS) - known):
        if getattr(reading, name) not in (None, ()):
            raise InputError(f"is {kind}, which has no use for dataset_options.{name}")


def _dataset(splits: list[Examples], reading: Reading) -> Dataset:
    stored = [_shaped(each.inputs, reading.shape) for each in splits]
    ids, remarks = splits[0].client_ids, splits[0].remarks
    clients, ids = (0, None) if ids is None else _numbered(ids)
    names, labels = conventions.labels(*(each.labels for each in splits))
    inputs = conventions.inputs(*stored)
    if len(splits) == 1:
        rows = _split(labels[0], reading.test_fraction)
        inputs, labels = ([whole[0][each] for each in rows] for whole in (inputs, labels))
        ids = None if ids is None else ids[rows[0]]
        remarks += (f"split: {100 * reading.test_fraction:g}% of each class is for testing",)
    dataset = assemble(*zip(inputs, labels, strict=True))
    return dataclasses.replace(
        dataset, client_ids=ids, clients=clients, class_names=names, remarks=remarks
    )


def _shaped(inputs: Any, shape: tuple[int, ...]) -> Any:
    """Only rows are folded: that would scramble an image whose axes are in another order."""
    if not shape or inputs.shape[1:][-len(shape) :] == shape:
        return inputs
    if inputs.ndim > 2 or math.prod(shape) != inputs[0].size:
        raise InputError(
            f"an example has {' × '.join(map(str, inputs.shape[1:] or [1]))} values, and "
            f"dataset_options.shape = {list(shape)} needs a row of {math.prod(shape):,}"
        )
    return inputs.reshape(len(inputs), *shape)


def _numbered(ids: Any) -> tuple[int, Any]:
    """Their count, and each as its place among them, with phone2 before phone10."""
    names, numbers = np.unique(ids, return_inverse=True)
    if names.dtype.kind in "SU":
        order = sorted(range(len(names)), key=lambda i: in_natural_order(str(names[i])))
        numbers = np.argsort(order)[numbers]
    return len(names), numbers.astype(np.int64)


def _split(labels: Any, fraction: float) -> tuple[Any, Any]:
    classes = labels.max() + 1
    if classes > max(_MANY_CLASSES, len(labels) / 4):
        raise InputError(
            f"has {classes:,} different labels for {len(labels):,} examples, so they seem to be "
            f"amounts, and {ONLY_CLASSES}. If they are classes, give a test set of its own"
        )
    train, test = hold_out(labels, fraction, "test")
    if not len(test):
        raise InputError(
            f"has too few examples in each class to keep {100 * fraction:g}% of them for testing"
        )
    return train, test
