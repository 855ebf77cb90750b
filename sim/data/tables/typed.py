"""Parquet and ARFF files, which name their columns and say which hold numbers."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sim.data.account import Account
from sim.data.reading import check_size
from sim.data.tables.cells import Cells
from sim.errors import InputError

_ARFF = re.compile(r"(?:\s++|%.*+)*+@relation\s", re.IGNORECASE)
_DECLARED = r"""(?im)^([ \t]*+@attribute[ \t]++(?:'.*?'|".*?"|\S++)[ \t]++)"""
_ARFF_CELL_BYTES = 40  # a float and the pointer to it, in Python's list, and then in Arrow


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(5) == b"PAR1\x15"


def read_parquet(path: Path, account: Account) -> Cells:
    import pyarrow.parquet

    try:
        with path.open("rb") as file, pyarrow.parquet.ParquetFile(file) as stored:
            found = stored.metadata
            groups = [found.row_group(index) for index in range(found.num_row_groups)]
            values = sum(x.column(i).num_values for x in groups for i in range(x.num_columns))
            unpacked = sum(group.total_byte_size for group in groups)
            check_size("its columns take", max(unpacked, 8 * values))
            table = stored.read(use_threads=False)
            table.validate(full=True)
            named = list(zip(table.column_names, table.columns, strict=True))
            index = _index_of(table)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        unknown = isinstance(error, NotImplementedError)
        words = "cannot be read" if unknown else "is truncated or damaged"
        raise InputError(f"{words} ({error!s:.200})") from None
    account.count(found.num_rows, "rows", table.num_rows, {})
    account.note("format: Parquet")
    flat = [pair for each in named for pair in _flat(*each)]
    return _cells(flat, table.num_rows, row_names=index)


def _index_of(table: Any) -> tuple[str, ...]:
    with contextlib.suppress(LookupError, TypeError, ValueError):  # not written by pandas
        return tuple(table.schema.pandas_metadata["index_columns"])
    return ()


def _flat(name: str, column: Any) -> list[tuple[str, Any]]:
    """Lists of one length, such as vectors of features, give a column for each place."""
    with contextlib.suppress(pa.ArrowNotImplementedError):  # no lists
        lengths = pc.unique(pc.list_value_length(column)).to_pylist()
        if len(lengths) == 1 and lengths[0]:
            places = ((f"{name}[{i}]", pc.list_element(column, i)) for i in range(lengths[0]))
            return [pair for each in places for pair in _flat(*each)]
    if pa.types.is_integer(column.type):
        return [(name, column)]
    if pa.types.is_floating(column.type) or pa.types.is_boolean(column.type):
        return [(name, column.cast(pa.float64()))]
    with contextlib.suppress(pa.ArrowException):
        if not pa.types.is_duration(column.type):  # whose text is a number with no unit
            return [(name, pc.utf8_trim_whitespace(column.cast(pa.large_string()).fill_null("")))]
    # As text it is refused, unless `ignore` names it.
    return [(name, pa.chunked_array([pa.repeat(f"<{column.type}>"[:40], len(column))]))]


def is_arff(text: str) -> bool:
    return _ARFF.match(text) is not None


def read_arff(text: str, account: Account) -> Cells:
    # SciPy's reader takes no text or sparse rows, and passes over a row's surplus cells.
    from sklearn.externals import _arff

    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\t", " ").removesuffix("\n")
    # Weka reads an integer as any number, where this reader would round it, and it knows no dates.
    text = re.sub(_DECLARED + r"(?:integer|numeric|real)\b.*", r"\1real", text)
    text = re.sub(_DECLARED + r"(\{[^{}\n]*+\}|string) *+%.*", r"\1\2", text)
    text = re.sub(_DECLARED + r"date\b.*", r"\1string", text)
    text = re.sub(r"(?m)^ +", "", text)
    _check_header(text)
    lines, declared = text.count("\n") + 1, len(re.findall(r"(?m)^@", text))
    check_size("its values take", lines * declared * _ARFF_CELL_BYTES)
    try:
        found = _arff.loads(text)
    except Exception as error:
        try:
            words = str(error)
        except (TypeError, ValueError):  # it puts the line's text in a format string
            words = f"bad values at line {getattr(error, 'line', '?')}"
        if re.search(r"(?m), *\{[\d. ]++\} *$", text):
            words = "its rows end in weights, such as {2}, which are not read. Remove them"
        raise InputError(f"begins as an ARFF file, but cannot be read: {words:.200}") from None
    empty, rows = len(re.findall(r"(?m)^(?:%|\s*?$)", text)), found["data"]
    account.count(
        lines, "lines", len(rows), {"in the header": declared, "empty or comments": empty}
    )
    account.note("format: ARFF")
    named = []
    for index, (name, kind) in enumerate(found["attributes"]):
        values = [row[index] for row in rows]
        if kind in ("REAL", "NUMERIC"):
            named += _flat(name, pa.chunked_array([values], pa.float64()))
        else:
            texts = ["" if each is None else str(each) for each in values]
            named += _flat(name, pa.chunked_array([texts], pa.string()))
    return _cells(named, len(rows), usual_label=len(named) - 1)


def _check_header(text: str) -> None:
    """The reader would pass over a line that it does not know, and anything beside @data."""
    for number, line in enumerate(text.split("\n"), 1):
        if re.fullmatch(r"(?i)@data\s*(%.*)?", line):
            return
        if not re.match(r"(?i)@relation\s|@attribute\s|%|\s*$", line):
            raise InputError(
                f"line {number}: {line.strip()!r:.40} is in the header of an ARFF file, but is not "
                "@relation, @attribute, a comment or @data alone"
            )


def _cells(named: list[tuple[str, Any]], count: int, **customs: Any) -> Cells:
    if not (count and named):
        raise InputError("has no rows")
    names, columns = map(list, zip(*named, strict=True))
    return Cells(names, columns, np.arange(1, count + 1), ",", **customs)
