"""Values that can be read in two ways, and notes on how they were."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from pipeline.parameters import value_text
from sim.parameters.config import is_whole
from sim.parts.options import Option

_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"


class Bracketed(list[Any]):
    """A list that --set was given in brackets."""


class Decimal(float):
    """A number that remembers how it was typed."""

    text: str

    @classmethod
    def parse(cls, text: str) -> float:
        if not re.fullmatch(_GROUPED % r"\.", text):
            return float(text)
        number = cls(text)
        number.text = text
        return number


def point_notes(key: str, written: Any) -> Iterator[str]:
    """Much of Europe writes a thousand as 1.000."""
    for item in written if isinstance(written, list) else [written]:
        text = item.strip() if isinstance(item, str) else getattr(item, "text", "")
        if re.fullmatch(r"[1-9]\d{0,2}\.000", text) and is_whole(key):
            yield f"{key} = {text} was read as {text[:-4]}; for thousands, write {text[:-4]}000"


def comma_notes(key: str, text: str) -> Iterator[str]:
    """In --set a comma makes an axis. Nobody means 100,200 as one number, or 007 as a value."""
    first, _, second = text.partition(",")
    if re.fullmatch(r"0,\d{3,}|\d+,0\d+", text) and not re.fullmatch(_GROUPED % ",", text):
        meant = f"{first}.{second}"
    elif re.fullmatch(_GROUPED % ",", text) and (len(first) < 3 or second.startswith("0")):
        meant = text.replace(",", "")
    else:
        return
    values = " and ".join(str(int(piece)) for piece in text.split(","))
    yield f"--set {key}={text} was read as the values {values}; for one number, write {meant}"


def is_one_list(written: Any, options: Sequence[Option], in_base: bool) -> bool:
    """Whether a flat list is one value of an option, which the parts declare as `options`."""
    if not (options and _is_flat(written)):
        return False
    if all(each.accepts(written) and not any(map(each.accepts, written)) for each in options):
        return True
    if in_base or isinstance(written, Bracketed):
        several = in_base and len(written) > 1  # which could be no axis there
        return all(each.is_list or (several and each.accepts(written)) for each in options)
    return all(each.takes_only_lists for each in options)


def list_notes(key: str, written: Any, options: Sequence[Option]) -> Iterator[str]:
    if _is_flat(written) and any(option.is_list for option in options):
        shown = value_text(written, between=", ")
        yield f"{key} = {shown} was read as an axis of single values; one list is [{shown}]"


def _is_flat(written: Any) -> bool:
    return isinstance(written, list) and not any(isinstance(item, list) for item in written)
