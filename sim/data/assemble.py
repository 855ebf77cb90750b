"""From arrays to a Dataset."""

import dataclasses
import math
from pathlib import PurePath
from typing import Any

import numpy as np

from sim.data import conventions, doubts
from sim.data.account import Account
from sim.data.array_files import in_natural_order
from sim.data.checksum import checksum
from sim.data.dataset import Dataset
from sim.data.reading import FOR_AMOUNTS, Array, Examples, Reading
from sim.data.splitting import hold_out, quantiles
from sim.errors import InputError

Split = tuple[Array, Array]  # inputs and labels
_MANY_CLASSES = 20


def assemble(train: Split, test: Split) -> Dataset:
    arrays: list[Array] = []
    for inputs, labels in (train, test):
        arrays += np.ascontiguousarray(inputs), np.ascontiguousarray(labels, np.int64)
    train_inputs, train_labels, test_inputs, test_labels = arrays
    classes = int(train_labels.max()) + 1
    return Dataset(train_inputs, train_labels, test_inputs, test_labels, classes, checksum(*arrays))


def assemble_real(train: Split, test: Split) -> Dataset:
    """For real targets, which are float32 (examples, targets)."""
    dealt = assemble(*((inputs, quantiles(targets)) for inputs, targets in (train, test)))
    arrays = dealt.train_inputs, train[1], dealt.test_inputs, test[1]
    return dataclasses.replace(
        dealt, train_targets=train[1], test_targets=test[1], checksum=checksum(*arrays)
    )


def dataset_of(splits: list[Examples], reading: Reading, accounts: list[Account]) -> Dataset:
    """Of the user's examples. The second account, if there is one, is that of a test file."""
    account, first = accounts[0], splits[0]
    stored = [_shaped(each, reading, account) for each in splits]
    clients, ids = (0, None) if first.client_ids is None else _numbered(first.client_ids, account)
    given, real = [each.labels for each in splits], reading.real_targets
    names, labels = ((), conventions.real_targets(*given)) if real else conventions.labels(*given)
    classes = quantiles(labels[0]) if real else labels[0]
    inputs = conventions.inputs(*stored, pixels=reading.pixels)
    doubts.check_names("class", np.array(names), account)
    doubts.check_row_numbers(first, classes, account)
    if real:
        doubts.check_targets(given[0], labels[0], account)
    doubts.check_values(inputs[0], reading.pixels is None, account)
    if conventions.channels_last(stored[0].shape[1:]):
        account.note("images: taken for height × width × channels")
    if len(splits) == 1:
        rows = _split(classes, reading.test_fraction)
        inputs, labels = ([whole[0][each] for each in rows] for whole in (inputs, labels))
        ids = None if ids is None else ids[rows[0]]
        group = "quantile of the first target" if real else "class"
        account.note(f"split: {100 * reading.test_fraction:g}% of each {group} is for testing")
    if (kept := sum(map(len, inputs))) != (counted := sum(each.examples for each in accounts)):
        raise InputError(
            f"is refused, since it has {counted:,} examples and gave {kept:,}. This is a fault in "
            "airsweep; please report it"
        )
    of_test = (f"{PurePath(x.source).name}: {line}" for x in accounts[1:] for line in x.lines())
    return dataclasses.replace(
        (assemble_real if real else assemble)(*zip(inputs, labels, strict=True)),
        optimum=first.optimum,
        client_ids=ids,
        clients=clients,
        class_names=names,
        remarks=(*account.lines(), *of_test),
        corrections=frozenset().union(*(each.corrections for each in accounts)),
    )


def _shaped(examples: Examples, reading: Reading, account: Account) -> Array:
    """Only rows are folded: that would scramble an image whose axes are in another order."""
    inputs, shape = examples.inputs, reading.shape
    if reading.order and (len(shape) < 2 or inputs.ndim != 2):
        raise InputError("dataset_options.order needs rows of pixels, and their `shape`")
    if not shape or inputs.shape[1:][-len(shape) :] == shape:
        return inputs
    if inputs.ndim > 2 or math.prod(shape) != inputs[0].size:
        raise InputError(
            f"an example has {' × '.join(map(str, inputs.shape[1:] or [1]))} values, and "
            f"dataset_options.shape = {list(shape)} needs a row of {math.prod(shape):,}"
        )
    by_rows = inputs.reshape(len(inputs), *shape)
    if len(shape) == 1:
        return by_rows
    channels, height, width = conventions.input_shape(shape)
    by_columns = inputs.reshape(len(inputs), channels, width, height).swapaxes(2, 3)
    if not reading.order and min(height, width) > 1:
        doubts.check_order(
            conventions.channels_first(by_rows), by_columns, examples.from_matlab, account
        )
    account.note(f"images: each row is folded by {reading.order or 'rows'}")
    return by_columns if reading.order == "columns" else by_rows


def _numbered(ids: Array, account: Account) -> tuple[int, Any]:
    """Their count, and each as its place among them, with phone2 before phone10."""
    names, numbers = np.unique(ids, return_inverse=True)
    doubts.check_names("client", names, account)
    if names.dtype.kind in "SU":
        order = sorted(range(len(names)), key=lambda i: in_natural_order(str(names[i])))
        numbers = np.argsort(order)[numbers]
    return len(names), numbers.astype(np.int64)


def _split(labels: Array, fraction: float) -> tuple[Any, Any]:
    classes = labels.max() + 1
    if classes > max(_MANY_CLASSES, len(labels) / 4):
        raise InputError(
            f"has {classes:,} different labels for {len(labels):,} examples, so they seem to be "
            f"real targets. {FOR_AMOUNTS}. If they are classes, give a test set of its own"
        )
    train, test = hold_out(labels, fraction, "test")
    if not len(test):
        raise InputError(
            f"has too few examples in each class to keep {100 * fraction:g}% of them for testing: "
            "add examples, or give a test set as dataset_options.test"
        )
    return train, test
