"""The user's own data, whatever holds it: choose the reader, and have it give an account."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sim.data import images, leaf, libsvm, named_arrays, npz, torch_sets
from sim.data.account import Account
from sim.data.array_files import read_arrays
from sim.data.assemble import dataset_of
from sim.data.damage import blaming
from sim.data.dataset import Dataset
from sim.data.reading import FOR_AMOUNTS, Examples, Reading
from sim.data.text_files import read_text
from sim.errors import InputError
from sim.parts.code import describe_error
from sim.parts.loading import Part

# The options that only some kinds of data have.
_OF_TABLES = {"label", "client", "ignore", "decimal", "encoding"}
_OF_ARRAYS = {"label", "client", "inputs", "examples"}


def read(path: Path, reading: Reading) -> Dataset:
    accounts = [Account(str(path))]
    with blaming(path):
        if isinstance(reading.label, tuple) and not reading.real_targets:
            raise InputError(f"dataset_options.label is a list, of several targets. {FOR_AMOUNTS}")
        splits = _splits(path, reading, accounts[0])
        if len(splits) > 1 and reading.test:
            raise InputError("has a test set of its own, so leave out dataset_options.test")
    if reading.test:
        with blaming(other := _beside(path, reading.test)):
            accounts.append(Account(str(other)))
            unowned = dataclasses.replace(reading, client=None)
            *more, test = _splits(other, unowned, accounts[1], splits[0])
            if more:
                raise InputError(
                    "has both a training and a test set, so it cannot be dataset_options.test: "
                    "name it as the dataset"
                )
            splits.append(test)
    with blaming(path):
        return dataset_of(splits, reading, accounts)


def from_code(part: Part, options: Mapping[str, Any], reading: Reading) -> Dataset:
    try:
        made = part.bind(options)()
    except (Exception, SystemExit) as error:
        raise InputError(f"dataset = {part.label!r} raised {describe_error(error)}") from error
    account = Account(part.label)
    with blaming(part.label):
        if datasets := torch_sets.datasets_in(made):
            made = torch_sets.arrays_of(datasets, account)
    match made:
        case (tuple((x, y)), tuple((x_test, y_test))):  # as Keras gives its data sets
            made = {"x_train": x, "y_train": y, "x_test": x_test, "y_test": y_test}
    if isinstance(made, tuple | list) and len(made) in (2, 3):
        made = dict(zip(("x", "y", "client"), made, strict=False))
    if not isinstance(made, Mapping):
        raise part.wrong(f"returned {type(made).__name__}")
    with blaming(part.label):
        return dataset_of(named_arrays.splits_in(made, reading, account), reading, [account])


def version_beyond(path: Path, options: Mapping[str, Any]) -> tuple[int, ...]:
    """What changes with the data, besides the status of `path`. Images are too many to ask each."""
    times = []
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # reading will tell
        test = [_beside(path, str(options["test"]))] if "test" in options else []
        for each in (path, *test):
            files = (file for split in leaf.files_in(each) for file in split)
            times += [x.stat().st_mtime_ns for x in (each, *images.folders_in(each), *files)]
    return tuple(times)


def _beside(path: Path, name: str) -> Path:
    return path.parent / Path(name).expanduser()


def _splits(
    path: Path, reading: Reading, account: Account, training: Examples | None = None
) -> list[Examples]:
    """Training and test examples, or all of them as one. With `training`, it is the test file."""
    endings = path.name.lower().split(".")[1:][-2:]
    is_json = "json" in endings and endings[-1] in ("json", "gz", "bz2", "xz")
    if files := leaf.files_in(path) if path.is_dir() else [[path]] * is_json:
        _only({"encoding"}, reading, "LEAF's JSON")
        return [leaf.read_leaf(each, reading, account) for each in files]
    if path.is_dir() and endings[-1:] == ["parquet"] and any(path.rglob("*.parquet")):
        raise InputError(
            "is Parquet in several files: join them, as by "
            "pandas.read_parquet(folder).to_parquet(file)"
        )
    if path.is_dir():
        _only(set(), reading, "a folder of images")
        return images.splits_in(path, reading.shape, account)
    if endings[-1:] not in (["npz"], ["mat"]):
        return [_table(path, reading, account, training.columns if training else ())]
    _only(_OF_ARRAYS, reading, "a file of arrays")
    if isinstance(reading.label, tuple):
        raise InputError("is a file of arrays: keep several targets in one, a column for each")
    if endings[-1] == "npz":
        with npz.opened(path) as arrays:
            return named_arrays.splits_in(arrays, reading, account, training is not None)
    return named_arrays.splits_in(read_arrays(path), reading, account, training is not None)


def _table(path: Path, reading: Reading, account: Account, like: tuple[str, ...]) -> Examples:
    """The content says which format it has."""
    from sim.data.tables import cells, examples, typed  # pyarrow

    _only(_OF_TABLES, reading, "a table")
    if typed.is_parquet(path):
        found = typed.read_parquet(path, account)
    elif libsvm.is_libsvm(text := read_text(path, reading.encoding, account)):
        _only({"label", "encoding"}, reading, "a libsvm file")
        return libsvm.read_libsvm(text, reading, account, like)
    elif typed.is_arff(text):
        found = typed.read_arff(text, account)
    else:
        found = cells.read_cells(text, examples.label_names(reading), account)
    return examples.examples_in(found, reading, account, like)


def _only(known: set[str], reading: Reading, kind: str) -> None:
    for name in sorted((_OF_TABLES | _OF_ARRAYS) - known):
        if getattr(reading, name) not in (None, ()):
            raise InputError(
                f"is {kind}, which has no use for dataset_options.{name}: leave that option out"
            )
