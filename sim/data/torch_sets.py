"""Arrays from PyTorch's Datasets, whose examples are each fetched once."""

import itertools
import sys
from collections.abc import Iterator, Mapping, Sized
from typing import Any

import numpy as np

from sim.data.account import Account
from sim.data.named_arrays import as_array
from sim.data.reading import check_size
from sim.errors import InputError
from sim.global_generators import GlobalGenerators
from sim.parts.code import describe_error

_FETCHED_TWICE = 64  # examples: enough to notice a transform that acts on one in ten
_USUAL = {"image": "images", "img": "images", "pixel_values": "images", "input": "inputs"}


def datasets_in(made: Any) -> list[Any]:
    """Empty, unless `made` is a Dataset, or one each for training and testing."""
    if not (data := sys.modules.get("torch.utils.data")):
        return []
    found = list(made) if isinstance(made, tuple | list) else [made]
    if any(isinstance(each, data.DataLoader) for each in found):
        raise InputError("returned a DataLoader: return its `dataset`, and set batch_size")
    if not all(isinstance(each, data.Dataset) for each in found):
        return []
    if len(found) > 2:
        raise InputError(f"returned {len(found)} Datasets: return one, or a pair (training, test)")
    return found


def arrays_of(datasets: list[Any], account: Account) -> dict[str, Any]:
    """Named as in an .npz file."""
    if len(datasets) > 1:
        _check_classes(*map(_classes_of, datasets))
    arrays: dict[str, Any] = {}
    suffixes = ("_train", "_test") if len(datasets) > 1 else ("",)
    with GlobalGenerators(0).in_use():
        for suffix, dataset in zip(suffixes, datasets, strict=True):
            arrays |= {key + suffix: value for key, value in _columns(dataset, account).items()}
    return arrays


def _classes_of(dataset: Any) -> dict[str, int]:
    """The numbers that torchvision gave the classes, also through a Subset."""
    found = getattr(dataset, "class_to_idx", None)
    if found is None and hasattr(dataset, "dataset"):
        return _classes_of(dataset.dataset)
    return found if isinstance(found, dict) and not getattr(dataset, "target_transform", 0) else {}


def _check_classes(training: dict[str, int], test: dict[str, int]) -> None:
    """An ImageFolder numbers the folders that it finds, so a missing one shifts the others."""
    for name in (name for name in test if training.get(name, test[name]) != test[name]):
        raise InputError(
            f"its class {name!r} has the label {training[name]} for training and {test[name]} for "
            "testing: give both Datasets the same classes"
        )


def _columns(dataset: Any, account: Account) -> dict[str, Any]:
    length = len(dataset) if isinstance(dataset, Sized) else None
    rows: list[dict[str, Any]] = []
    for row in _rows(dataset):
        rows.append(row)
        nbytes = sum(each.nbytes for each in row.values())
        check_size("its examples take", max(length or 0, len(rows)) * nbytes)
        if (shapes := _shapes(row)) != _shapes(rows[0]):
            raise InputError(
                f"its example 0 has {_shapes(rows[0])}, and example {len(rows) - 1} has {shapes}: "
                "give all one size"
            )
    if not rows or length not in (None, len(rows)):
        raise InputError(f"its Dataset gave {len(rows):,} examples, and has the length {length}")
    pairs = zip(rows, itertools.islice(_rows(dataset), _FETCHED_TWICE), strict=False)
    if any(old[key].tobytes() != new[key].tobytes() for old, new in pairs for key in old):
        account.doubt(
            "its Dataset gives other values each time, as with a random transform. Each example "
            "is drawn only once, so that is no augmentation. Leave the transform out, and set "
            "augmentation to 'crop-flip' or to a function of your own"
        )
    return {key: np.stack([row[key] for row in rows]) for key in rows[0]}


def _shapes(row: dict[str, Any]) -> str:
    return ", ".join(f"{key} of shape {value.shape}" for key, value in row.items())


def _rows(dataset: Any) -> Iterator[dict[str, Any]]:
    for item in _items(dataset):
        if isinstance(item, tuple | list) and len(item) in (2, 3):
            item = dict(zip(("x", "y", "client"), item, strict=False))
        if not isinstance(item, Mapping):
            raise InputError("each example of its Dataset must be (x, y), (x, y, client) or a dict")
        # A copy, since a Dataset may fill one buffer again and again.
        yield {_USUAL.get(key, str(key)): _array(key, value).copy() for key, value in item.items()}


def _array(key: str, value: Any) -> Any:
    has_palette = getattr(value, "mode", None) == "P"  # of a PIL image, whose values are no colours
    return as_array(key, value.convert("RGB") if has_palette else value)


def _items(dataset: Any) -> Iterator[Any]:
    from torch.utils.data import IterableDataset

    try:
        if isinstance(dataset, IterableDataset):
            yield from dataset
        else:
            yield from (dataset[index] for index in range(len(dataset)))
    except Exception as error:
        raise InputError(f"its Dataset raised {describe_error(error)}") from error
