"""From a table's columns to examples: which holds what, and whether every cell is sound."""

import dataclasses
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.data.account import Account, some
from sim.data.doubts import check_precision, lone_example
from sim.data.reading import (
    CLIENT_NAMES,
    FOR_AMOUNTS,
    LABEL_NAMES,
    Array,
    Column,
    Examples,
    Reading,
    as_integers_if_whole,
    check_size,
    plain,
)
from sim.data.tables.cells import Cells
from sim.data.tables.numbers import decimal_mark, numbers
from sim.errors import InputError
from sim.hints import suggestion

# In a table that is sorted by class, a row's number would give its label away.
_ROW_NAMES = ("id", "index", "unnamed:0", "indexlevel0")
_MISSING = ("", "?", "nan", "#n/a", "n/a", "<na>")
_MISSING_NUMBER = (*_MISSING, "na", "null", "none", "-", "–", "—", ".")  # as text, these are names
_FEWEST_TO_SUM = 4  # rows
_MARKS = {"point": ".", "comma": ","}


def label_names(reading: Reading) -> tuple[str, ...]:
    return tuple(plain(each) for each in reading.labels if isinstance(each, str)) or LABEL_NAMES


def examples_in(
    cells: Cells, reading: Reading, account: Account, like: tuple[str, ...]
) -> Examples:
    """`like` is the training table's features, which a test table is brought in line with."""
    label, *_ = targets = [_label_column(cells, each) for each in reading.labels]
    if len(set(targets)) < len(targets):
        raise InputError("dataset_options.label names one column twice")
    names = list(map(plain, cells.header))
    if reading.label is None and "x" in names and "y" == names[label] != names[-1]:
        account.doubt(
            f"{cells.name(label)} is taken for the labels, but may be a coordinate like x. Name "
            "the labels' column with dataset_options.label"
        )
    client = None if like else _column(cells, "client", reading.client, CLIENT_NAMES)
    features = _matched(cells, like) if like else _features(cells, reading, *targets, client)
    mark = _MARKS.get(reading.decimal or "") or decimal_mark(cells, [*features, *targets])
    if _ends_in_totals(cells, features, label, mark, reading.real_targets):
        words = f"row {cells.rows[-1]} is left out, since it holds the totals of the others"
        account.leave_out("of totals", words)
        account.corrections.add("rows of totals")
        columns = [column[:-1] for column in cells.columns]
        cells = dataclasses.replace(cells, columns=columns, rows=cells.rows[:-1])
    if reading.real_targets:
        labels = np.stack([_real_target(cells, each, mark) for each in targets], axis=1)
    else:
        labels = _classes(cells, label, mark, account)
    left_out = set(range(len(cells.header))) - {*features, *targets, client}
    owners = [] if client is None else [client]
    roles = {"labels": targets, "client ids": owners, "left out": sorted(left_out)}
    for role, columns in roles.items():
        if columns:
            account.note(f"{role}: {some(list(map(cells.name, columns)))}")
    if mark == ",":
        account.note("numbers: with a decimal comma")
    return Examples(
        _inputs(cells, features, mark, account),
        labels,
        None if client is None else _names(cells, client, mark, account, are_ids=True),
        tuple(cells.header[each] or f"column {each + 1}" for each in features),
    )


def _label_column(cells: Cells, given: Column | None) -> int:
    found = _column(cells, "label", given, LABEL_NAMES)
    if (found := cells.usual_label if found is None else found) is None:
        raise InputError(
            f"has no column called label, class, target or y, but {_listed(cells)}. Name it with "
            "dataset_options.label, or give its number there: 1 is the first and -1 the last"
        )
    return found


def _classes(cells: Cells, column: int, mark: str, account: Account) -> Array:
    labels = _names(cells, column, mark, account)
    for row in np.flatnonzero(labels % 1)[:1] if labels.dtype.kind == "f" else ():
        raise InputError(
            f"{cells.place(row, column)}: the label {labels[row]:g} is not a whole number. "
            f"{FOR_AMOUNTS}. If another column has the classes, name it with dataset_options.label"
        )
    if (lone := lone_example(labels)) is not None:
        doubt = f"no other row has the label {cells.text(lone, column)!r:.40}"
        account.doubt(f"{cells.place(lone, column)}: {doubt}")
    return labels


def _real_target(cells: Cells, column: int, mark: str) -> Array:
    values = numbers(cells.columns[column], mark) + 0.0  # -0 is 0
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        _refuse_missing(cells, row, column, _MISSING_NUMBER)
        raise InputError(
            f"{cells.place(row, column)}: {cells.text(row, column)!r:.40} is not a finite number, "
            'and task = "regression" needs numbers as targets. If another column has them, name '
            "it with dataset_options.label"
        )
    return values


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
    return some(names)


def _features(cells: Cells, reading: Reading, *taken: int | None) -> list[int]:
    others = {*taken, *(_column(cells, "ignore", each, ()) for each in reading.ignore)}
    if any(cells.header):  # pandas and R write the rows' names first, under no name
        others |= {i for i, x in enumerate(cells.header) if plain(x) in _ROW_NAMES or not (i or x)}
    found = [
        index
        for index, name in enumerate(cells.header)
        if index not in others
        and name not in cells.row_names
        and (name or pc.any(pc.not_equal(_as_text(cells, index), "")).as_py())
    ]
    if not found:
        raise InputError(
            "has no column of features beside its labels: add one, or check dataset_options.ignore"
        )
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


def _ends_in_totals(cells: Cells, features: list[int], label: int, mark: str, real: bool) -> bool:
    """Whether the last row has a label of its own, and the sum of the others in every feature."""
    labels = _as_text(cells, label)
    if len(labels) <= _FEWEST_TO_SUM or pc.index(labels, labels[-1]).as_py() < len(labels) - 1:
        return False
    is_a_sum_of_several = False
    for column in features:
        *above, last = np.split(numbers(cells.columns[column], mark), [-1])
        with np.errstate(all="ignore"):
            # Any real target is a label of its own, and centred features sum to about 0 too.
            size = abs(last[0]) if real else np.abs(above).sum()
            if not abs(np.sum(above) - last[0]) <= 1e-3 * size < np.inf:
                return False
        is_a_sum_of_several |= bool(last[0] and np.count_nonzero(above) >= _FEWEST_TO_SUM)
    return is_a_sum_of_several


def _inputs(cells: Cells, features: list[int], mark: str, account: Account) -> Array:
    check_size("its features take", 4 * len(cells.rows) * len(features))
    inputs = np.empty((len(cells.rows), len(features)), np.float32, order="F")
    for values, column in zip(inputs.T, features, strict=True):
        with np.errstate(over="ignore"):
            values[:] = exact = numbers(cells.columns[column], mark) + 0.0  # -0 is 0
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            _refuse_missing(cells, row, column, _MISSING_NUMBER)
            if all(cells.text(row, each) == name for each, name in enumerate(cells.header)):
                raise InputError(f"row {cells.rows[row]} repeats the header: delete it")
            raise InputError(
                f"{cells.place(row, column)}: {cells.text(row, column)!r:.40} is not a finite "
                f"number with a decimal {'point' if mark == '.' else 'comma'}. A column that is "
                "not a feature can be left out with dataset_options.ignore, or named as the "
                "clients' ids with dataset_options.client"
            )
        check_precision(cells.name(column), values, exact, account)
    return as_integers_if_whole(inputs)


def _as_text(cells: Cells, column: int) -> Any:
    return cells.columns[column].cast(pa.large_string()).fill_null("")


def _names(cells: Cells, column: int, mark: str, account: Account, are_ids: bool = False) -> Array:
    """Labels or client ids: numbers if all are, else text."""
    distinct = pc.unique(stored := _as_text(cells, column))
    places = pc.index_in(stored, distinct).to_numpy()
    texts = [unicodedata.normalize("NFC", " ".join(text.split())) for text in distinct.to_pylist()]
    values = numbers(pa.chunked_array([texts]), mark)
    odd = [index for index, value in enumerate(values) if not abs(value) < 2**53]
    among_numbers = len(odd) < len(texts) and all(texts[i].lower() in _MISSING_NUMBER for i in odd)
    for index in odd:
        if texts[index].lower() in (missing := _MISSING_NUMBER if among_numbers else _MISSING):
            _refuse_missing(cells, int((places == index).argmax()), column, missing)
    first_of = dict(zip(values[::-1], texts[::-1], strict=True))
    pairs = () if odd else zip(values, texts, strict=True)
    twins = {value: f"{first_of[value]!r} and {x!r}" for value, x in pairs if x != first_of[value]}
    # As an id, 1.10 is the tenth client of site 1, and not 1.1.
    if are_dotted := are_ids and any(value % 1 for value in twins):
        account.corrections.add("client ids that are no numbers")
    elif twins:
        account.doubt(f"{cells.name(column)}: {some(list(twins.values()), 4)} are taken for one")
    check_size("its names take", 4 * len(places) * max(map(len, texts)))
    return (np.array(texts) if odd or are_dotted else values)[places]


def _refuse_missing(cells: Cells, row: int, column: int, missing: Collection[str]) -> None:
    if (text := cells.text(row, column)).lower() in missing:
        raise InputError(
            f"{cells.place(row, column)}: a value is missing{f' ({text})' if text else ''}. Fill "
            "it in, or delete the row"
        )
