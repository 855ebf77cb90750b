"""The ways in which people store examples, brought to the one that Dataset has."""

import numpy as np

from sim.data.reading import FOR_AMOUNTS, Array
from sim.data.scales import check_scales
from sim.errors import InputError

_MOST_COLOURS = 4


def input_shape(stored: tuple[int, ...]) -> tuple[int, ...]:
    """(features,) or (channels, height, width), for one example stored as `stored`."""
    if len(stored) in (0, 2):
        return (1, *stored)
    return (stored[2], *stored[:2]) if channels_last(stored) else stored


def channels_last(stored: tuple[int, ...]) -> bool:
    if len(stored) != 3:
        return False
    first, middle, last = stored
    if min(first, last) > _MOST_COLOURS and middle in (first, last):
        return middle != last  # many channels, so go by which sides make a square
    return last < first


def channels_first(stored: Array) -> Array:
    return np.moveaxis(stored, 3, 1) if channels_last(stored.shape[1:]) else stored


def inputs(*splits: Array, pixels: bool | None = None) -> list[Array]:
    """The training and the test inputs, or all as one: uint8 pixels or float32, channels first."""
    is_guessed = pixels is None
    if pixels and not all(_are_bytes(x) for x in splits):
        raise InputError("dataset_options.pixels is true, so inputs must be whole, from 0 to 255")
    pixels = _are_pixels(*splits) if pixels is None else pixels
    if len(splits) == 1:
        return [_converted("x", splits[0], pixels)]
    train, test = splits
    if input_shape(train.shape[1:]) != input_shape(test.shape[1:]):
        raise InputError(
            f"x_train is {train.shape} and x_test is {test.shape}: examples must be alike"
        )
    if is_guessed and _are_pixels(train) != _are_pixels(test) and _kinds_differ(train, test):
        raise InputError(
            f"x_train is {train.dtype} and x_test is {test.dtype}: only one of them would be "
            "divided by 255, so save both alike"
        )
    converted = [_converted("x_train", train, pixels), _converted("x_test", test, pixels)]
    check_scales(*converted)
    return converted


def _are_bytes(values: Array) -> bool:
    return bool(values.min() >= 0 and values.max() <= 255 and not (values % 1).any())


def _kinds_differ(train: Array, test: Array) -> bool:
    return (train.dtype.kind == "f") != (test.dtype.kind == "f")


def _are_pixels(*splits: Array) -> bool:
    """Bytes, or images of wider integers that hold bytes. Zeros and ones alone are flags."""
    return (
        all(x.dtype == np.uint8 or (x.dtype.kind in "iu" and x.ndim > 2) for x in splits)
        and min(x.min() for x in splits) >= 0
        and 1 < max(x.max() for x in splits) <= 255
    )


def _converted(name: str, stored: Array, pixels: bool) -> Array:
    with np.errstate(over="ignore"):
        converted = np.ascontiguousarray(channels_first(stored), np.uint8 if pixels else np.float32)
    if not pixels:
        finite = np.isfinite(converted.reshape(len(stored), -1)).all(axis=1)
        if not finite.all():
            row = finite.argmin()
            place = np.unravel_index(np.isfinite(converted[row]).argmin(), converted.shape[1:])
            raise InputError(
                f"{name}[{row}] holds NaN or is too large for float32, at {list(map(int, place))}, "
                "counting from 0"
            )
    return converted.reshape(len(stored), *input_shape(stored.shape[1:]))


def labels(train: Array, test: Array | None = None) -> tuple[tuple[str, ...], list[Array]]:
    """The classes in the sorted order of the training labels, and each split's, numbered from 0."""
    name = "y" if test is None else "y_train"
    classes, numbered = np.unique(_one_per_example(name, train), return_inverse=True)
    if len(classes) < 2:
        raise InputError(f"{name} has one class: there must be at least two")
    names = tuple(str(int(each) if isinstance(each, float) else each) for each in classes.tolist())
    if test is None:
        return names, [numbered]
    test = _one_per_example("y_test", test)
    if (classes.dtype.kind == "U") != (test.dtype.kind == "U"):
        raise InputError(
            "one of y_train and y_test holds text and the other numbers: save both alike"
        )
    if len(unseen := np.setdiff1d(test, classes)):
        raise InputError(
            f"y_test has the label {unseen[0].item()!r}, which y_train has not: every class "
            f"needs training examples. {FOR_AMOUNTS}"
        )
    return names, [numbered, np.searchsorted(classes, test)]


def _one_per_example(name: str, stored: Array) -> Array:
    if stored.dtype.kind not in "buifSU":
        raise InputError(f"{name} has the type {stored.dtype}: labels must be numbers or text")
    values = stored.astype(str) if stored.dtype.kind == "S" else stored
    if is_one_hot(values):
        return values.argmax(axis=1)
    if values.size != max(values.shape):
        raise InputError(
            f"{name} has the shape {values.shape}: it must be a list of labels, or one-hot rows"
        )
    values = values.ravel()
    if values.dtype.kind == "f":
        whole = np.isfinite(values) & (values == values.round())
        if not whole.all():
            index = whole.argmin()
            raise InputError(
                f"{name}[{index}] = {values[index]}: a class must be a whole number. {FOR_AMOUNTS}"
            )
    return values


def real_targets(*splits: Array) -> list[Array]:
    """Those of the training and the test examples, or of all: float32 (examples, targets)."""
    names = ("y_train", "y_test") if len(splits) > 1 else ("y",)
    found = list(map(_real_rows, names, splits))
    if len({each.shape[1] for each in found}) > 1:
        shapes = " and y_test is ".join(str(each.shape) for each in splits)
        raise InputError(f"y_train is {shapes}: each example needs the same number of targets")
    return found


def _real_rows(name: str, stored: Array) -> Array:
    if stored.dtype.kind not in "buifSU" or sum(length > 1 for length in stored.shape[1:]) > 1:
        raise InputError(
            f"{name} is {stored.shape} of the type {stored.dtype}: real targets must be one number "
            "for each example, or a row of numbers"
        )
    try:
        with np.errstate(over="ignore"):
            rows = stored.astype(np.float32, order="C").reshape(len(stored), -1)
    except ValueError as error:
        raise InputError(
            f'{name} holds text ({error!s:.80}), and task = "regression" needs numbers as targets'
        ) from None
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        raise InputError(
            f"{name}[{finite.argmin()}], counting from 0, holds NaN or is too large for float32"
        )
    return rows


def is_one_hot(rows: Array) -> bool:
    if rows.ndim != 2 or rows.dtype.kind not in "buif" or min(rows.shape) < 2:
        return False
    return bool(np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all())
