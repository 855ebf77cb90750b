"""The KEY=VALUE texts of --set, as the values that a sweep file would hold."""

import contextlib
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from pipeline.sweeps.axis import LIST_VALUED, canonical_key
from pipeline.sweeps.spec import Findings
from pipeline.sweeps.typed import Bracketed, Decimal, comma_notes

_QUOTED = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*\"""")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
# MATLAB's [0 10 20], and not a part of some text.
_ROW = re.compile(r"(?:^|(?<=,))\s*\[((?:\s*[+-]?[\d.][\d.:eE+-]*+){2,})\s*\](?=,|$)")


def parse_settings(settings: Sequence[str], findings: Findings) -> dict[str, Any]:
    parsed: dict[str, Any] = {}
    problems = findings.problems
    for setting in settings:
        written, equals, text = setting.partition("=")
        key = canonical_key(written)
        if not (equals and key and text.strip()):
            problems.append(f"--set {setting!r}: must be KEY=VALUE, as in snr_db=20")
        elif key in parsed:
            problems.append(f"--set: {key} is given twice; {key}=A,B gives it two values")
        elif key == "name":
            parsed[key] = text
        elif key == LIST_VALUED and "," in text and "[" not in text:
            problems.append(
                f"--set {setting}: write {key}=[{text}] for one list of levels, "
                f"or {key}=[A],[B] for an axis"
            )
        else:
            text = _ROW.sub(_with_commas, text.strip().replace("−", "-"))
            values = _values(text)
            bracketed = text.startswith("[") and isinstance(values, list)
            parsed[key] = Bracketed(values) if bracketed else values
            findings.notes += comma_notes(key, text)
    return parsed


def _with_commas(row: re.Match[str]) -> str:
    return f"[{', '.join(row[1].split())}]"


def _values(text: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        values = _toml(f"[{text}]")
        return values[0] if len(values) == 1 else values
    # Words need no quotes on a command line.
    pieces = [piece.strip() for piece in _COMMA_OUTSIDE_BRACKETS.split(text.rstrip(","))]
    if len(pieces) > 1:
        return [_values(piece) if piece else piece for piece in pieces]
    if re.fullmatch(r"\[[^\[\]]*\]", pieces[0]):
        return _values(pieces[0][1:-1])
    if re.fullmatch(r"[+-]?\.\d+", pieces[0]):
        return float(pieces[0])
    return pieces[0]


def _toml(text: str) -> Any:
    if "\n" in text or "#" in _QUOTED.sub("", text):
        raise ValueError("TOML would read only a part of it")
    return tomllib.loads(f"value = {text}", parse_float=Decimal.parse)["value"]
