"""From a table's columns to examples: which holds what, and whether every cell is sound."""

import unicodedata
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sim.data.reading import (
    CLIENT_NAMES,
    LABEL_NAMES,
    ONLY_CLASSES,
    Column,
    Examples,
    Reading,
    plain,
)
from sim.data.tables.cells import Cells, read_cells
from sim.data.tables.numbers import decimal_mark, numbers
from sim.errors import InputError, InputWarning
from sim.hints import suggestion

# In a table that is sorted by class, a row's number would give its label away.
_ROW_NAMES = ("id", "index", "unnamed:0")
_MISSING = ("", "?", "nan", "#n/a", "n/a", "<na>")
_MISSING_NUMBER = (*_MISSING, "na", "null", "none", "-", "–", "—", ".")  # as text, these are names
_COMMON = 8  # examples of a class
_MARKS = {"point": ".", "comma": ","}


def read_table(path: Path, reading: Reading, like: tuple[str, ...] = ()) -> Examples:
    """`like` is the training table's features, which a test table is brought in line with."""
    names = (plain(reading.label),) if isinstance(reading.label, str) else LABEL_NAMES
    cells = read_cells(path, names, reading.encoding)
    label = _column(cells, "label", reading.label, LABEL_NAMES)
    if label is None:
        raise InputError(
            f"has no column called label, class, target or y, but {_listed(cells)}. Name it with "
            "dataset_options.label, or give its number there: 1 is the first and -1 the last"
        )
    client = None if like else _column(cells, "client", reading.client, CLIENT_NAMES)
    features = _matched(cells, like) if like else _features(cells, reading, label, client)
    mark = _MARKS.get(reading.decimal or "") or decimal_mark(cells, [*features, label])
    labels = _names(cells, label, mark)
    for row in np.flatnonzero(labels % 1)[:1] if labels.dtype.kind == "f" else ():
        raise InputError(
            f"{cells.place(row, label)}: the label {labels[row]:g} is no whole number, and "
            f"{ONLY_CLASSES}. If another column has the classes, name it with dataset_options.label"
        )
    _doubt_lone_labels(path, cells, label, labels)
    left_out = set(range(len(cells.header))) - {*features, label, client}
    owners = [] if client is None else [client]
    roles = {"labels": [label], "client ids": owners, "left out": sorted(left_out)}
    remarks = (f"{role}: {', '.join(map(cells.name, at))}" for role, at in roles.items() if at)
    return Examples(
        _inputs(cells, features, mark),
        labels,
        None if client is None else _names(cells, client, mark),
        tuple(cells.header[each] or f"column {each + 1}" for each in features),
        tuple(remarks),
    )


def _column(cells: Cells, option: str, given: Column | None, usual: Collection[str]) -> int | None:
    count, asked = len(cells.header), f"dataset_options.{option} = {given!r}"
    if isinstance(given, int):
        if not 1 <= abs(given) <= count:
            raise InputError(f"{asked}: its columns are 1 to {count}, or -{count} to -1")
        return given - 1 if given > 0 else count + given
    wanted = usual if given is None else (plain(given),)
    found = [index for index, name in enumerate(cells.header) if plain(name) in wanted]
    found = [index for index in found if cells.header[index] == given] or found
    if len(found) > 1:
        raise InputError(
            f"both {cells.name(found[0])} and {cells.name(found[1])} may be meant: choose with "
            f"dataset_options.{option}, by name or by number"
        )
    if given is not None and not found:
        hint = suggestion(given, cells.header)
        raise InputError(f"{asked}: there is no such column{hint or f', but {_listed(cells)}'}")
    return found[0] if found else None


def _listed(cells: Cells) -> str:
    if not any(names := cells.header):
        return f"{len(names)} columns with no header"
    return ", ".join(names if len(names) <= 12 else [*names[:6], "…", *names[-5:]])


def _features(cells: Cells, reading: Reading, *taken: int | None) -> list[int]:
    others = {*taken, *(_column(cells, "ignore", each, ()) for each in reading.ignore)}
    if any(cells.header):  # pandas and R write the rows' names first, under no name
        others |= {i for i, x in enumerate(cells.header) if plain(x) in _ROW_NAMES or not (i or x)}
    found = [
        index
        for index, name in enumerate(cells.header)
        if index not in others and (name or pc.any(pc.not_equal(cells.columns[index], "")).as_py())
    ]
    if not found:
        raise InputError("has no column of features beside its labels")
    return found


def _matched(cells: Cells, like: tuple[str, ...]) -> list[int]:
    names = [plain(name or f"column {index + 1}") for index, name in enumerate(cells.header)]
    found = []
    for name in like:
        if plain(name) not in names:
            raise InputError(f"lacks the training table's {name!r}, and has {_listed(cells)}")
        found.append(names.index(plain(name)))
        names[found[-1]] = ""  # two columns may share a name
    return found


def _inputs(cells: Cells, features: list[int], mark: str) -> NDArray[Any]:
    """Integers if all are whole, so that a table of pixels is known for one."""
    inputs = np.empty((len(cells.rows), len(features)), np.float32, order="F")
    whole = True
    for values, column in zip(inputs.T, features, strict=True):
        with np.errstate(over="ignore"):
            values[:] = numbers(cells.columns[column], mark) + 0.0  # -0 is 0
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            _refuse_missing(cells, row, column, _MISSING_NUMBER)
            raise InputError(
                f"{cells.place(row, column)}: {cells.columns[column][row].as_py()!r:.40} is not a "
                f"finite number with a decimal {'point' if mark == '.' else 'comma'}. A column "
                "that is no feature can be left out with dataset_options.ignore"
            )
        whole = whole and np.abs(values).max() < 2**24 and not (values % 1).any()
    return inputs.astype(np.int32) if whole else inputs


def _names(cells: Cells, column: int, mark: str) -> NDArray[Any]:
    """Labels or client ids: numbers if all are, else text."""
    distinct = pc.unique(cells.columns[column])
    places = pc.index_in(cells.columns[column], distinct).to_numpy()
    texts = [unicodedata.normalize("NFC", " ".join(text.split())) for text in distinct.to_pylist()]
    values = numbers(pa.chunked_array([texts]), mark)
    odd = [index for index, value in enumerate(values) if not abs(value) < 2**53]
    among_numbers = len(odd) < len(texts) and all(texts[i].lower() in _MISSING_NUMBER for i in odd)
    for index in odd:
        if texts[index].lower() in (missing := _MISSING_NUMBER if among_numbers else _MISSING):
            _refuse_missing(cells, int((places == index).argmax()), column, missing)
    return (np.array(texts) if odd else values)[places]


def _doubt_lone_labels(path: Path, cells: Cells, column: int, labels: NDArray[Any]) -> None:
    """A slip of the keyboard, or a row of totals, would be a class of its own."""
    _, rows, counts = np.unique(labels, return_index=True, return_counts=True)
    if labels.dtype.kind == "U" and 0 < (counts == 1).sum() <= (counts >= _COMMON).sum():
        row = rows[counts == 1].min()
        doubt = f"no other row has the label {labels[row].item()!r}"
        warnings.warn(f"{path}: {cells.place(row, column)}: {doubt}", InputWarning, stacklevel=1)


def _refuse_missing(cells: Cells, row: int, column: int, missing: Collection[str]) -> None:
    if (text := cells.columns[column][row].as_py()).lower() in missing:
        raise InputError(
            f"{cells.place(row, column)}: a value is missing{f' ({text})' if text else ''}. Fill "
            "it in, or delete the row"
        )
