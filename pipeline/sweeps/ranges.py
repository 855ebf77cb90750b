"""Ranges of numbers, such as 0..49 and 0..30:5."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from sim.errors import InputError

_NUMBER = r"\s*([+-]?\d{1,30}(?:\.\d{1,30})?(?:[eE][+-]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}\.\.{_NUMBER}(?::{_NUMBER})?")


@dataclass(frozen=True)
class Range:
    """Exact, so that 0.1..0.5:0.1 holds the same 0.3 as one that is typed."""

    text: str
    first: Fraction
    step: Fraction
    count: int

    @classmethod
    def parse(cls, key: str, text: str) -> "Range | None":
        """None if `text` is not written as a range."""
        found = _RANGE.fullmatch(text)
        if not found:
            return None
        first, last, size = (Fraction(part) for part in found.groups("1"))
        if size == 0 or (size < 0 and first < last):
            raise InputError(f"{key} = {text!r}: the step must be above 0")
        steps, rest = divmod(abs(last - first), abs(size))
        if rest:
            raise InputError(
                f"{key} = {text!r}: steps of {found[3] or 1} from {found[1]} must end on "
                f"{found[2]}; a range is FIRST..LAST:STEP"
            )
        return cls(text.strip(), first, abs(size) if first < last else -abs(size), steps + 1)

    def at(self, index: int) -> int | float:
        value = self.first + index * self.step
        return int(value) if value.denominator == 1 else float(value)

    def __iter__(self) -> Iterator[int | float]:
        return map(self.at, range(self.count))
