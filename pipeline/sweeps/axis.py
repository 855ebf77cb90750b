"""The values that a sweep gives one parameter."""

import contextlib
import datetime
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.parameters import OPTION_TABLES, option_of
from pipeline.sweeps.ranges import Range
from sim.data.damage import blaming
from sim.errors import InputError
from sim.hints import nearest, spelled
from sim.parameters.config import DEFAULTS, check_value, parameter_hint
from sim.parameters.values import option_value
from sim.parts.loading import load_part
from sim.parts.references import file_of, is_data_file
from sim.parts.registry import FOLDER, KINDS
from sim.schemes.contract import check_class

LIST_VALUED = "fading_db"
_KEYS = (*DEFAULTS, *OPTION_TABLES)
DERIVED = "default"  # TOML has no null, and some parameters have that as their default
_FRACTION = re.compile(r"\s*([+-]?\d{1,30})\s*/\s*([1-9]\d{0,30})\s*")


@dataclass(frozen=True)
class Axis:
    """Checked values and ranges. Ranges stay folded until the sweep's size is known to be sane."""

    key: str
    items: tuple[Any, ...]

    @classmethod
    def read(
        cls, key: str, written: Any, folder: Path, problems: list[str], colons: bool
    ) -> "Axis":
        """The good values among `written`, with files taken from `folder`.

        `colons` says whether 1:10 is a range, and not text.
        """
        if written == []:
            problems.append(f"{key} = []: must have at least one value")
        items = []
        for item in listed(key, written):
            try:
                items.append(_item(key, item, folder, colons))
            except InputError as error:
                problems += error.problems
        return cls(key, tuple(dict.fromkeys(items)))

    @property
    def size(self) -> int:
        return sum(item.count if isinstance(item, Range) else 1 for item in self.items)

    @functools.cached_property
    def values(self) -> tuple[Any, ...]:
        unfolded: list[Any] = []
        for item in self.items:
            unfolded += (_value(self.key, x) for x in item) if isinstance(item, Range) else [item]
        return tuple(dict.fromkeys(unfolded))

    def to_toml(self) -> Any:
        """What reads back as this axis."""
        written = [
            item.text if isinstance(item, Range) else DERIVED if item is None else item
            for item in self.items
        ]
        # An option's list stays in an outer one, where it cannot be taken for an axis.
        bare = len(written) == 1 and not (option_of(self.key) and isinstance(written[0], tuple))
        return written[0] if bare else written


def canonical_key(written: str) -> str:
    """`SNR-dB` is snr_db. An option's own name is Python's, so it keeps its case."""
    table, dot, option = written.strip().partition(".")
    table = table.lower().replace("-", "_").replace(" ", "_")
    return (spelled(table, _KEYS) if "iz" in table else table) + dot + option.replace("-", "_")


def is_parameter(key: str) -> bool:
    return key in DEFAULTS or option_of(key) is not None


def nearest_key(key: str) -> str:
    """A sentence ending that offers what an unknown key may have meant."""
    table, _, name = key.partition(".")
    if name or table in OPTION_TABLES:
        tables = nearest(table, OPTION_TABLES) or [f"{table}_options"] * (table in KINDS)
        if tables:
            return f"; did you mean {f'{tables[0]}.' + (name or 'NAME')!r}?"
    return parameter_hint(key)


def flattened(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads scheme_options.gain as a table within a table."""
    for written, value in table.items():
        key = canonical_key(written)
        if isinstance(value, dict) and not is_parameter(key):
            yield from ((canonical_key(f"{key}.{name}"), item) for name, item in value.items())
        else:
            yield key, value


def listed(key: str, written: Any) -> list[Any]:
    if not isinstance(written, list):
        return [written]
    if key == LIST_VALUED and written and not any(isinstance(x, list) for x in written):
        return written if written == [DERIVED] else [written]
    return written


def values_in(key: str, written: Any, most: int) -> list[Any]:
    """What `written` stands for in an axis, without a look at any file."""
    item = _folded(key, written, colons=True)
    if isinstance(item, Range) and item.count > most:
        raise InputError(f"{key} = {written!r}: has more than {most:,} values")
    return list(Axis(key, (item,)).values)


def _folded(key: str, written: Any, colons: bool) -> Any:
    if isinstance(written, datetime.time) and colons:  # to TOML, 10:10:30 is a time of day
        written = written.isoformat()
    if isinstance(written, str) and (span := Range.parse(key, written, colons)):
        if key == LIST_VALUED and ".." not in written:
            raise InputError(
                f"{key} = {written!r}: for one list of levels, write them out in brackets; "
                "for an axis of single levels, write FIRST..LAST:STEP"
            )
        # Limits are intervals, so the ends stand for all, and the second shows a broken step.
        for index in {0, min(1, span.count - 1), span.count - 1}:
            _value(key, span.at(index))
        return span
    return _value(key, written)


def _item(key: str, written: Any, folder: Path, colons: bool) -> Any:
    try:
        value = _folded(key, written, colons)
    except InputError:  # a folder may go without its slash, unless it has a built-in's name
        if not (key == "dataset" and is_folder(written, folder)):
            raise
        value = _value(key, written + FOLDER)
    if isinstance(value, Range):
        return value
    if file := file_of(key, value):
        value = _absolute(file, folder) + value.removeprefix(file.rstrip(FOLDER))
    if key == "dataset" and is_data_file(key, value):
        with blaming(value):  # what is in it depends on its options
            Path(value).stat()
    elif key == "scheme":
        check_class(load_part(key, value))
    elif key in KINDS:
        load_part(key, value)
    return value


def is_folder(written: Any, beside: Path) -> bool:
    with contextlib.suppress(OSError, RuntimeError, TypeError):
        return bool(written) and (beside / Path(written).expanduser()).is_dir()
    return False


def _value(key: str, written: Any) -> Any:
    if option_of(key):
        try:
            return option_value(written)
        except ValueError as error:
            raise InputError(f"{key} = {written!r:.80}: {error}") from None
    if isinstance(written, str):
        if DEFAULTS[key] is None and written.strip().lower() == DERIVED:
            return None
        if isinstance(DEFAULTS[key], float) and (fraction := _FRACTION.fullmatch(written)):
            return check_value(key, int(fraction[1]) / int(fraction[2]))
    return check_value(key, written)


def _absolute(file: str, folder: Path) -> str:
    """The file's own name is its label, so only the folders are resolved."""
    if "\0" in file:
        raise InputError(f"{file!r} cannot be used as a path: it holds a null character")
    try:
        path = folder / Path(file).expanduser()
        resolved = str(path.parent.resolve() / path.name)
        resolved.encode()  # it will be written to the stored sweep
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{file!r} cannot be used as a path: {error}") from error
    return resolved
