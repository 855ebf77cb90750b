"""The numbers in a table's cells, with a decimal point or a decimal comma."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.arrays import Real
from sim.data.tables.cells import Cells
from sim.errors import InputError

_SPACES = "'’ \xa0\u2009\u202f"  # between thousands, they mean the same everywhere
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: rf"^[+-]?((\d+|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{2,3}})*[{other}{_SPACES}]\d{{3}})"
    rf"([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"
    for mark, other in _OTHER.items()
}
# How a spreadsheet shows a number, and what stands for that here.
_FORMATS = (
    ("−", "-"),
    (r"[\s\p{Z}]*[$€£¥][\s\p{Z}]*", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"[\s\p{Z}]*%$", "e-2"),
    ("(?i)^true$", "1"),
    ("(?i)^false$", "0"),
)


def decimal_mark(cells: Cells, columns: Sequence[int]) -> str:
    """By the first cell that can be read in only one way."""
    doubtful: dict[str, str] = {}
    for column in columns:
        if (
            _has_numbers(cells.columns[column])
            or _cast(cells.columns[column], pa.int64()) is not None
        ):
            continue
        text = _unformatted(cells.columns[column])
        point, comma = (_matching(text, pattern) for pattern in _NUMBER.values())
        if (point != comma).any():
            return "." if point[(point != comma).argmax()] else ","
        for mark in _OTHER:
            for row in np.flatnonzero(point & _matching(text, f"[{mark}]"))[:1]:
                doubtful.setdefault(mark, f"{cells.place(row, column)}: {text[row].as_py()}")
    # Where commas part the cells, a point is a decimal point.
    if doubtful and not (cells.delimiter in ", " and "." in doubtful):
        raise InputError(
            f"{next(iter(doubtful.values()))} may have decimals or thousands, and no other cell "
            'shows which: set dataset_options.decimal to "point" or "comma"'
        )
    return "."


def numbers(text: Any, mark: str) -> Real:
    """float64, with NaN for a cell that holds none."""
    if _has_numbers(text):
        return text.cast(pa.float64(), safe=False).to_numpy()
    if (found := _cast(text, pa.float64() if mark == "." else pa.int64())) is not None:
        return found.astype(float)
    text = _unformatted(text)
    text = pc.if_else(pc.match_substring_regex(text, _NUMBER[mark]), text, "nan")
    text = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACES}]", "")
    return pc.cast(pc.replace_substring(text, mark, "."), pa.float64()).to_numpy()


def _has_numbers(column: Any) -> bool:
    return bool(pa.types.is_floating(column.type) or pa.types.is_integer(column.type))


def _unformatted(text: Any) -> Any:
    if _matching(text, r"[^\d.,+eE-]").any():
        for shown, meant in _FORMATS:
            text = pc.replace_substring_regex(text, shown, meant)
    return text


def _matching(text: Any, pattern: str) -> Any:
    return pc.match_substring_regex(text, pattern).to_numpy()


def _cast(text: Any, kind: Any) -> Any:
    try:
        return pc.cast(text, kind).to_numpy()
    except pa.ArrowInvalid:
        return None
