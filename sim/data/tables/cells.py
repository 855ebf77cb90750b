"""From a table's bytes to its header and its columns of text."""

import csv
import functools
import io
import itertools
import re
import statistics
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sim.arrays import Indices
from sim.data.damage import placeholder
from sim.data.reading import GIB, check_size, plain
from sim.errors import InputError
from sim.text import WINDOWS_1252, wide_encoding

LARGEST_TABLE = GIB
_DELIMITERS = "\t;|, "  # where several would do, the later ones are parts of the cells
_SAMPLE = 200  # rows, in which the header is looked for
_NUMERIC = re.compile(r"[+−-]?[.,]?\d[\d.,eE+-]*")
_END = "\ufeff"  # a last line that no text has, which an open quote would swallow
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Rows = list[list[str]]


@dataclass(frozen=True)
class Cells:
    header: list[str]  # all empty if there is none
    columns: list[Any]  # Arrow's strings, trimmed, without the empty rows
    rows: Indices  # each row's number, as a spreadsheet shows it
    delimiter: str

    def name(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({name!r})" if (name := self.header[column]) else "")

    def place(self, row: int, column: int) -> str:
        return f"row {self.rows[row]}, {self.name(column)}"


def read_cells(path: Path, label_names: Collection[str], encoding: str | None) -> Cells:
    """The header is the row that has one of `label_names`, or else the last before any numbers."""
    text = _text(path, encoding)
    declared = re.match(r'"?sep=(.)"?\W*?[\r\n]', text)  # a line for Excel
    samples = {each: _sample(text, each) for each in (declared[1] if declared else _DELIMITERS)}
    samples = {each: rows for each, rows in samples.items() if _usual_width(rows) > 1}
    if not samples:
        raise InputError("has no rows of cells with commas, semicolons or tabs between them")
    headers = {each: _named_header(rows, label_names) for each, rows in samples.items()}
    named = (each for each in samples if headers[each] is not None and each != " ")
    delimiter = next(named, next(iter(samples)))
    rows, top = samples[delimiter], headers[delimiter]
    header, skipped = _unnamed_header(rows) if top is None else (rows[top], top + 1)

    columns = [pc.utf8_trim_whitespace(c) for c in _columns(text, delimiter, skipped, len(header))]
    filled = functools.reduce(pc.or_, (pc.not_equal(column, "") for column in columns))
    numbers = skipped + 1 + np.flatnonzero(filled.to_numpy())
    if not len(numbers):
        raise InputError("has no rows below its header")
    if len(numbers) < len(filled):
        columns = [column.filter(filled) for column in columns]
    return Cells(header, columns, numbers, delimiter)


def _text(path: Path, encoding: str | None) -> str:
    check_size("the table has", path.stat().st_size, LARGEST_TABLE)
    content = path.read_bytes()
    if content.startswith(_WORKBOOKS):
        raise InputError("is a workbook or an archive, not text: save the table as CSV")
    if words := placeholder(content[:200]):
        raise InputError(words)
    encoding = encoding or wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InputError(f"cannot be read in the encoding {encoding!r}: {error}") from None
        text = content.decode(errors="surrogateescape").translate(WINDOWS_1252)
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("is not a table of text, or is damaged: it holds null characters")
    return text


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))


def _records(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    """Trimmed, and without the empty cells at the end."""
    for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        cells = [cell.strip() for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _sample(text: str, delimiter: str) -> Rows:
    rows: Rows = []
    try:
        rows += itertools.islice(_records(_lines(text), delimiter), _SAMPLE)
    except csv.Error:  # under the wrong delimiter, a whole row is one cell, and may be too long
        return []
    return rows


def _usual_width(rows: Rows) -> int:
    """Of the lower half, since the rows at the top may be a title."""
    widths = [len(row) for row in rows if row]
    return max(statistics.multimode(widths[len(widths) // 2 :]), default=0)


def _named_header(rows: Rows, label_names: Collection[str]) -> int | None:
    """A class may be called y or target too. It then comes again, or among numbers below a row."""
    width = _usual_width(rows)
    top = next(index for index, row in enumerate(rows) if len(row) >= width)
    found = [
        index
        for index, row in enumerate(rows)
        for column, cell in enumerate(row)
        if plain(cell) in label_names
        and len(row) > 1
        and not any(other[column:][:1] == [cell] and other != row for other in rows)
        and (index <= top or not any(map(_NUMERIC.fullmatch, row)))
    ]
    return max(found, key=lambda index: min(len(rows[index]), width), default=None)


def _unnamed_header(rows: Rows) -> tuple[list[str], int]:
    """The header, and the number of rows above the first example."""
    width = _usual_width(rows)
    full = [index for index, row in enumerate(rows) if len(row) >= width]
    first = next((i for i in full if any(map(_NUMERIC.fullmatch, rows[i]))), full[0] + 1)
    if rows[first:][:1] in ([list(map(str, range(width)))], [["", *map(str, range(width - 1))]]):
        return rows[first], first + 1  # pandas numbers columns that have no names
    above = [index for index in full if index < first]
    if above:
        return rows[above[-1]], above[-1] + 1
    # A short row with numbers is an example that lacks a value, and no title.
    short = (i for i, row in enumerate(rows) if len(row) > 1 and all(map(_NUMERIC.fullmatch, row)))
    return [""] * width, min(first, next(short, first))


def _columns(text: str, delimiter: str, skipped: int, width: int) -> list[Any]:
    lines = _lines(text)
    for _ in itertools.islice(_records(lines, delimiter), skipped):
        pass
    body = "".join(lines) or "\n"
    if delimiter != " " and f'{delimiter} "' not in body and not body.count('"') % 2:
        try:
            return _parsed(body, delimiter, width)
        except pa.ArrowInvalid:
            pass
    return _parsed(_evened(body, delimiter, skipped, width), ",", width)


def _parsed(body: str, delimiter: str, width: int) -> list[Any]:
    names = list(map(str, range(width)))
    return pyarrow.csv.read_csv(
        pa.BufferReader(body.encode()),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=2**25, column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ).columns


def _evened(body: str, delimiter: str, skipped: int, width: int) -> str:
    """Arrow wants rows of one length and no space before a quote, and misses an open quote."""
    even = io.StringIO()
    writer, number = csv.writer(even), skipped
    lines = itertools.chain(_lines(body), [_END])
    try:
        for number, cells in enumerate(_records(lines, delimiter), skipped + 1):
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    break
                raise InputError(f"row {number}, column {len(cells)}: a quote is not closed")
            if len(cells) > width:
                raise InputError(
                    f"row {number}, column {len(cells)}: {cells[-1]!r:.40} lies beyond the "
                    f"table's {width} columns. A cell that holds {delimiter!r} needs quotes"
                )
            writer.writerow(cells + [""] * (width - len(cells)))
    except csv.Error as error:
        raise InputError(f"row {number + 1} has a quote that is not closed ({error})") from None
    return even.getvalue()
