"""Ranges of numbers: 0..49, 0..30:5 and log 0.01..10:27, or as in MATLAB, 0:49 and 0:5:30."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction

from sim.errors import InputError
from sim.parameters.config import Config
from sim.parameters.values import without_decibels

_NUMBER = r"\s*([+-]?(?:\d{1,30}(?:\.\d{1,30})?|\.\d{1,30})(?:[eE][+-]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")
_MATLAB = re.compile(rf"{_NUMBER}(?::{_NUMBER})?:{_NUMBER}")
_LOG = re.compile(rf"\s*log{_RANGE.pattern}", re.IGNORECASE)
_MOST_LOG_VALUES = 10_000


@dataclass(frozen=True)
class Range:
    """Exact, so that 0.1..0.5:0.1 holds the same 0.3 as one that is typed."""

    text: str
    first: Fraction
    step: Fraction
    count: int

    @classmethod
    def parse(cls, key: str, text: str, colons: bool = True) -> "Range | None":
        """None if `text` is not written as a range. `colons` allows MATLAB's form."""
        unit = key.rpartition("_")[2]
        bare = without_decibels(text, unit) if unit in ("db", "dbm") else text
        if found := _LOG.fullmatch(bare):
            return LogRange.of(key, text, *found.groups("0"))
        if found := _RANGE.fullmatch(bare):
            (start, end, stride), form = found.groups("1"), "FIRST..LAST:STEP"
        elif colons and (found := _MATLAB.fullmatch(bare.strip(" []"))):
            (start, stride, end), form = found.groups("1"), "FIRST:STEP:LAST"
        else:
            return None
        first, last, size = Fraction(start), Fraction(end), Fraction(stride)
        if size == 0 or (size < 0 and first < last):
            raise InputError(f"{key} = {text!r}: the step must be above 0")
        steps, rest = divmod(abs(last - first), abs(size))
        # In MATLAB, 30:5:0 is empty: it does not count down.
        if rest or (found.re is _MATLAB and size > 0 and first > last):
            raise InputError(
                f"{key} = {text!r}: steps of {stride} from {start} must end on {end}; "
                f"a range is {form}"
            )
        return cls(text.strip(), first, abs(size) if first < last else -abs(size), steps + 1)

    def at(self, index: int) -> int | float:
        value = self.first + index * self.step
        return int(value) if value.denominator == 1 else float(value)

    def __iter__(self) -> Iterator[int | float]:
        return map(self.at, range(self.count))


@dataclass(frozen=True)
class LogRange(Range):
    """Its `step` is the ratio of its ends. Decimal arithmetic gives every machine the same ids."""

    is_whole: bool

    @classmethod
    def of(cls, key: str, text: str, start: str, end: str, number: str) -> "LogRange":
        first, last, count = Fraction(start), Fraction(end), Fraction(number)
        if min(first, last) <= 0 or count.denominator > 1 or not 2 <= count <= _MOST_LOG_VALUES:
            raise InputError(
                f"{key} = {text!r}: a log range is log FIRST..LAST:COUNT, with both ends above 0 "
                f"and a count from 2 to {_MOST_LOG_VALUES:,}, as in log 0.01..10:27"
            )
        schema = Config.model_json_schema()["properties"].get(key, {})
        is_whole = schema.get("anyOf", [schema])[0].get("type") == "integer"
        return cls(text.strip(), first, last / first, int(count), is_whole)

    def at(self, index: int) -> int | float:
        fine = Context(prec=30)
        first, ratio = (fine.divide(x.numerator, x.denominator) for x in (self.first, self.step))
        exact = fine.multiply(first, fine.power(ratio, fine.divide(index, self.count - 1)))
        value = round(exact) if self.is_whole else float(Context(prec=6).plus(exact))
        return int(value) if value == int(value) else value
