"""Types for parameter values: lenient about spelling, strict about meaning."""

import math
import os
import re
from collections.abc import Collection
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from sim.hints import Namings, suggestion
from sim.parts.in_memory import as_temporary_file
from sim.parts.objects import as_text
from sim.parts.references import is_code, is_data_file
from sim.parts.registry import DATA_FILES, FOLDER, KINDS


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number, not true or false")
    return value.item() if isinstance(value, np.generic) else value


Whole = Annotated[int, BeforeValidator(_number)]
# Adding zero turns -0.0 into 0.0, which would otherwise get a run id of its own.
Number = Annotated[
    float, Field(allow_inf_nan=False), BeforeValidator(_number), AfterValidator(lambda x: x + 0.0)
]


def as_list(value: Any) -> Any:
    """A single value is a list of one."""
    if isinstance(value, int | float | str):
        return (value,)
    return value.tolist() if hasattr(value, "tolist") else value


def without_decibels(value: Any, unit: str = "dB") -> Any:
    return re.sub(rf"(?i)\s*{unit}\s*$", "", value) if isinstance(value, str) else value


def _without_hertz(value: Any) -> Any:
    pattern = r"\s*(\d{0,30}\.?\d{1,30})\s*([kKMG]?)[Hh]z\s*"
    found = isinstance(value, str) and re.fullmatch(pattern, value)
    return float(Fraction(found[1]) * 1000 ** " KMG".index(found[2].upper())) if found else value


def _without_percent(value: Any) -> Any:
    found = isinstance(value, str) and re.fullmatch(r"\s*(\d{0,30}\.?\d{1,30})\s*%\s*", value)
    return float(Fraction(found[1]) / 100) if found else value  # exact, so that 7% is 0.07


IN_DB = BeforeValidator(without_decibels)
IN_DBM = BeforeValidator(lambda value: without_decibels(value, "dBm"))
IN_HERTZ = BeforeValidator(_without_hertz)
Decibels = Annotated[Number, Field(ge=-200, le=200), IN_DB]
IN_PERCENT = BeforeValidator(_without_percent)


def option_value(value: Any) -> Any:
    """With a list as a tuple. Its type is checked later, by the code that takes it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple(map(option_value, value))
    if not isinstance(value, int | float | str):
        raise ValueError("must be a number, text, true or false, or a list of those")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("must be a finite number")
    return float(value) if isinstance(value, float) else value


Options = dict[str, Annotated[Any, BeforeValidator(option_value)]]


def part(key: str) -> BeforeValidator:
    """Accept a built-in name, a reference to the user's code, or that code itself."""
    kind = KINDS[key]
    namings = {name: each.naming for name, each in kind.built_in.items()}
    named: Any = one_of(kind.built_in, key, namings).func

    def canonical(value: Any) -> Any:
        if kind.if_given_a_number and str(value).isdigit():
            raise ValueError(f"must be a name; did you mean {kind.if_given_a_number}?")
        return named(as_text(kind, value))

    return BeforeValidator(canonical)


def one_of(
    names: Collection[str], key: str = "", namings: Namings | None = None, otherwise: str = ""
) -> BeforeValidator:
    """Accept `names` in any case and with _ for -, and the code or files that `key` can name.

    `otherwise` ends the refusal, if no name is near.
    """
    choices = [f"one of {', '.join(names)}"]
    files = [ending for ending in DATA_FILES.get(key, ()) if ending != FOLDER]
    takes_folders = FOLDER in DATA_FILES.get(key, ())
    choices += [f"a file that ends in {' '.join(files)}"] if files else []
    choices += [f"a folder of images, as in photos{FOLDER}"] if takes_folders else []
    choices += ["module:name or file.py:name"] if key in KINDS else []
    rule = f"must be {', or '.join(choices)}"

    def canonical(value: Any) -> str:
        value = as_temporary_file(key, value)
        if isinstance(value, os.PathLike):
            value = os.fspath(value) + FOLDER * (takes_folders and Path(value).is_dir())
        if not isinstance(value, str):
            raise ValueError(rule)
        text = value.strip()
        name = text.lower().replace("_", "-").replace(" ", "-")
        if name in names:
            return name
        if is_data_file(key, text) or (key in KINDS and is_code(text)):
            return text
        raise ValueError(rule + (suggestion(name, names, namings) or otherwise))

    return BeforeValidator(canonical)
