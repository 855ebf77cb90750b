"""From a table's text to its header and its columns of text."""

import contextlib
import csv
import functools
import io
import itertools
import re
import statistics
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sim.arrays import Indices
from sim.data.account import Account
from sim.data.reading import plain
from sim.errors import InputError

_DELIMITERS = "\t;|, "  # where several would do, the later ones are parts of the cells
_SAMPLE = 200  # rows, in which the header is looked for
_NUMERIC = re.compile(r"[+−-]?[.,]?\d[\d.,eE+-]*")
_END = '\ufeff"'  # a last line that no text has: an open quote swallows it, and takes its quote
_LINE_END = r"\r\n?|\n"

Rows = list[list[str]]


@dataclass(frozen=True)
class Cells:
    header: list[str]  # all empty if there is none
    columns: list[Any]  # Arrow's trimmed strings or numbers, without the empty rows
    rows: Indices  # each row's number, as a spreadsheet shows it
    delimiter: str
    usual_label: int | None = None  # the column, if the format has such a custom
    row_names: tuple[str, ...] = ()  # the columns that pandas has stored as its index

    def text(self, row: int, column: int) -> str:
        value = self.columns[column][row].as_py()
        return "" if value is None else str(value)

    def name(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({name!r})" if (name := self.header[column]) else "")

    def place(self, row: int, column: int) -> str:
        return f"row {self.rows[row]}, {self.name(column)}"


def read_cells(text: str, label_names: Collection[str], account: Account) -> Cells:
    """The header is the row that has one of `label_names`, or else the last before any numbers."""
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

    lines = _lines(text)
    above = list(itertools.islice(_records(lines, delimiter), skipped))
    body = "".join(lines)
    has_header = bool(above) and above[-1] == header
    header = _fitted(header, rows[skipped:], body) if has_header else header
    stored = _columns(body or "\n", delimiter, skipped, len(header))
    continued = _continued_lines(stored, delimiter, skipped) if '"' in body else 0
    columns = [pc.utf8_trim_whitespace(column) for column in stored]
    filled = functools.reduce(pc.or_, (pc.not_equal(column, "") for column in columns))
    numbers = skipped + 1 + np.flatnonzero(filled.to_numpy())
    if not len(numbers):
        raise InputError("has no rows below its header")
    if len(numbers) < len(filled):
        columns = [column.filter(filled) for column in columns]
    skips = {
        "header": int(has_header),
        "above the table": _count_lines(text[: len(text) - len(body)]) - has_header,
        "empty": len(filled) - len(numbers),
        "that continue a quoted cell": continued,
    }
    account.count(_count_lines(text), "lines", len(numbers), skips)
    account.note(f"cells: parted by {delimiter!r}")
    if sum(len(row) >= len(header) and any(map(_NUMERIC.fullmatch, row)) for row in above) > 2:
        account.doubt(
            f"the rows above the header in row {skipped} are left out: move it to the top"
        )
    places = list(map(str, range(max(len(header) - 1, 3))))
    if not has_header and any(row[:-1] == places for row in rows[skipped:][:1]):
        account.doubt(f"row {skipped + 1} is taken for an example. If it is a header, delete it")
    return Cells(header, columns, numbers, delimiter)


def _fitted(header: list[str], below: Rows, body: str) -> list[str]:
    """Two common headers are one cell off the rows below them."""
    surplus = {len(row) - len(header) for row in below if row}
    if surplus == {1} and body.startswith('"'):  # R's write.table, which names the rows
        return ["", *header]
    return header[1:] if surplus == {-1} and header[0] == "#" else header  # NumPy's savetxt


def _count_lines(text: str) -> int:
    ends = text.count("\n") + text.count("\r") - text.count("\r\n")
    return ends + (text[-1:] not in "\r\n")


def _continued_lines(columns: list[Any], delimiter: str, skipped: int) -> int:
    """Those inside quoted cells. Two stray quotes make such a cell of the rows between them."""
    count = 0
    for index, column in enumerate(columns):
        ends = pc.count_substring_regex(column, _LINE_END).to_numpy()
        count += int(ends.sum())
        parted = pc.match_substring(column, delimiter).to_numpy()
        for row in np.flatnonzero((ends > 0) & parted):
            cells = [each[row].as_py() for each in columns]
            if _is_several_rows(cells, index, delimiter):
                raise InputError(
                    f"row {skipped + row + 1}, column {index + 1}: a quote opens a cell that takes "
                    f"in the next {ends[row]:,} lines, which look like rows of their own. Remove "
                    'the stray quotes, or write each as """"'
                )
    return count


def _is_several_rows(cells: list[str], quoted: int, delimiter: str) -> bool:
    """Whether, without its quotes, two lines have all cells, and numbers where this row has."""
    numeric = [i for i, x in enumerate(cells) if i != quoted and _NUMERIC.fullmatch(x.strip())]
    blanked = ["0" if index in numeric else "x" for index in range(len(cells))]
    blanked[quoted] = f"x{cells[quoted]}x"
    lines = (
        x.split(None if delimiter == " " else delimiter)
        for x in re.split(_LINE_END, delimiter.join(blanked))
    )
    whole = (x for x in lines if len(x) == len(cells))
    return sum(all(_NUMERIC.fullmatch(x[i].strip()) for i in numeric) for x in whole) > 1


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))


def _records(
    lines: Iterator[str], delimiter: str, trim: Callable[[str], str] = str.strip
) -> Iterator[list[str]]:
    """Trimmed, and without the empty cells at the end."""
    for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        cells = list(map(trim, record))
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


def _columns(body: str, delimiter: str, skipped: int, width: int) -> list[Any]:
    suits_arrow = delimiter.isascii() and delimiter != " "
    if suits_arrow and f'{delimiter} "' not in body and not body.count('"') % 2:
        with contextlib.suppress(pa.ArrowInvalid):
            columns = _parsed(body, delimiter, width)
            # An inch mark can even out an open quote, which then takes in the rest of the file.
            if not any(re.search(_LINE_END, last) for last in columns[-1][-1:].to_pylist()):
                return columns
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
        for number, cells in enumerate(_records(lines, delimiter, _keeping_lines), skipped + 1):
            if cells == [_END]:
                break
            if cells and cells[-1].endswith(_END[0]):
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


def _keeping_lines(cell: str) -> str:
    """A line end at the edge of a quoted cell has yet to be counted."""
    return cell if "\n" in cell or "\r" in cell else cell.strip()
