"""Which values refer to a user's code or data, and to which file."""

import re
from pathlib import PurePath
from typing import Any

from sim.parts.objects import OBJECTS
from sim.parts.registry import DATA_FILES, FOLDER, KINDS

_CODE = re.compile(r"(?:(.+\.py)|[^\W\d][\w.]*):[^\W\d]\w*", re.DOTALL)


def is_code(text: str) -> bool:
    """Whether it is `module:name`, `file.py:name`, or stands for an object of this process."""
    return text in OBJECTS or _CODE.fullmatch(text) is not None


def is_data_file(key: str, value: Any) -> bool:
    return key in DATA_FILES and value.lower().endswith(DATA_FILES[key])


def file_of(key: str, value: Any) -> str | None:
    """The path, as written, with which a parameter's checked value begins if it names a file."""
    if is_data_file(key, value):
        return str(value)
    found = _CODE.fullmatch(value) if key in KINDS else None
    return found[1] if found else None


def flat_option(value: Any) -> Any:
    """An option's value as a plan holds it: a plain one as it is, any other as text."""
    return value if isinstance(value, bool | int | float | str | None) else str(value)


def label_of(key: str, value: Any) -> Any:
    """The value as results show it: with no folder, so that moving a file changes no run id."""
    if key in KINDS and value in OBJECTS:
        return value.rpartition("#")[0]
    if not file_of(key, value):
        return value
    return PurePath(value).name + FOLDER * value.endswith(FOLDER)  # mnist/ is not mnist
