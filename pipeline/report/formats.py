"""Tables as CSV and LaTeX. Users' text stays text in each."""

import csv
import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from pipeline.markup import rendered
from pipeline.parameters import value_text

_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBERS = re.compile(r"[-+]?\d[\d.,]*( ± [\d.,]+)?")
# Braces also keep a leading [ or * from joining the \\ before it, and -- from becoming a dash.
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*-`'"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
    }
)


def csv_bytes(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue().encode()


def _csv_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    text = value_text(value)
    # A spreadsheet would run such text as a formula.
    return (
        f"'{text}" if isinstance(value, str) and text.lstrip().startswith(_FORMULA_STARTS) else text
    )


def latex_bytes(caption: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> bytes:
    """A tabular that needs no package."""
    lines = [
        f"% {caption}",
        rf"\begin{{tabular}}{{{'l' * len(header)}}}",
        r"\hline",
        _latex_row(map(_latex_heading, header)),
        r"\hline",
        *(_latex_row(map(_latex_cell, row)) for row in rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "".join(line + "\n" for line in lines).encode()


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_heading(text: str) -> str:
    """On several lines, so that the table fits across a page."""
    lines = textwrap.wrap(text, 12, break_long_words=False, break_on_hyphens=False)
    if len(lines) == 1:
        return _latex_cell(text)
    return r"\begin{tabular}[b]{@{}l@{}}" + r"\\".join(map(_latex_cell, lines)) + r"\end{tabular}"


def _latex_cell(text: str) -> str:
    if _NUMBERS.fullmatch(text):
        return "$" + text.replace("±", r"\pm").replace(",", "{,}") + "$"
    return latex_text(text)


def latex_text(text: str) -> str:
    """A label's formulas stay formulas."""
    return rendered(text, _escaped)


def _escaped(text: str) -> str:
    escaped = re.sub(r"(?<=\w)\{-\}(?=\w)", "-", text.translate(_LATEX))
    return escaped.replace("±", r"$\pm$").replace("μ", r"$\mu$")
