"""Classes and functions that are passed to a Config themselves, as from a notebook's cell."""

import contextlib
import functools
import inspect
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sim.parts.in_memory import is_array
from sim.parts.kinds import Kind

# By the text that stands for each in a Config. A cell that is run again makes a new object of the
# same name, so the text ends in a token, which means nothing in another process.
OBJECTS: dict[str, Callable[..., Any]] = {}
# The first line of a file that was written for a notebook, and assigns to what it imports.
CHANGES_ITS_IMPORTS = "# airsweep: this file changes its imports, so it shares none of them"


def changes_its_imports(file: Path | None) -> bool:
    with contextlib.suppress(OSError):
        return file is not None and file.read_bytes().startswith(CHANGES_ITS_IMPORTS.encode())
    return False


def as_text(kind: Kind, value: Any) -> Any:
    """Text for a class or a function, and anything else as it is."""
    named = value.func if isinstance(value, functools.partial) else value
    if not (inspect.isclass(named) or inspect.isroutine(named)):
        if callable(value) or (hasattr(value, "state") and not is_array(value)):
            raise ValueError(f"must be the class {type(value).__name__}, not an instance of it")
        return value
    reference = f"{named.__module__}:{named.__name__}"
    if named is value and (name := kind.name_at(reference)):
        return name
    known = (text for text, target in OBJECTS.items() if target is value)
    text = next(known, f"{reference}#{secrets.token_hex(8)}")
    OBJECTS[text] = value
    return text
