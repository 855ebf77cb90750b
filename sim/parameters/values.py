"""Types for parameter values: lenient about spelling, strict about meaning."""

import math
import re
from collections.abc import Callable, Collection
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from sim.hints import suggestion
from sim.parts.objects import as_text
from sim.parts.references import is_code
from sim.parts.registry import KINDS


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number, not true or false")
    return value.item() if isinstance(value, np.generic) else value


Whole = Annotated[int, BeforeValidator(_number)]
# Adding zero turns -0.0 into 0.0, which would otherwise get a run id of its own.
Number = Annotated[
    float, Field(allow_inf_nan=False), BeforeValidator(_number), AfterValidator(lambda x: x + 0.0)
]


def without_decibels(value: Any) -> Any:
    return re.sub(r"(?i)\s*dB\s*$", "", value) if isinstance(value, str) else value


def _without_percent(value: Any) -> Any:
    found = isinstance(value, str) and re.fullmatch(r"\s*(\d{0,30}\.?\d{1,30})\s*%\s*", value)
    return float(Fraction(found[1]) / 100) if found else value  # exact, so that 7% is 0.07


IN_DB = BeforeValidator(without_decibels)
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
    named: Any = one_of(KINDS[key].built_in, is_code, "module:name or file.py:name").func
    return BeforeValidator(lambda value: named(as_text(KINDS[key], value)))


def one_of(
    names: Collection[str], custom: Callable[[str], bool] | None = None, custom_form: str = ""
) -> BeforeValidator:
    """Accept `names` in any case and with _ for -, and any text that `custom` recognises."""

    def canonical(value: Any) -> str:
        rule = f"must be one of {', '.join(names)}" + (f", or {custom_form}" if custom else "")
        if not isinstance(value, str):
            raise ValueError(rule)
        name = value.strip().lower().replace("_", "-").replace(" ", "-")
        if name in names:
            return name
        if custom and custom(value.strip()):
            return value.strip()
        raise ValueError(rule + suggestion(name, names))

    return BeforeValidator(canonical)
