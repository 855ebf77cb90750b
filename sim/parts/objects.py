"""Classes and functions that are passed to a Config themselves, as from a notebook's cell."""

import functools
import inspect
import secrets
from collections.abc import Callable
from typing import Any

from sim.parts.kinds import Kind

# By the text that stands for each in a Config. A cell that is run again makes a new object of the
# same name, so the text ends in a token, which means nothing in another process.
OBJECTS: dict[str, Callable[..., Any]] = {}


def as_text(kind: Kind, value: Any) -> Any:
    """Text for a class or a function, and anything else as it is."""
    named = value.func if isinstance(value, functools.partial) else value
    if not (inspect.isclass(named) or inspect.isroutine(named)):
        if callable(value) or hasattr(value, "state"):
            raise ValueError(f"must be the class {type(value).__name__}, not an instance of it")
        return value
    reference = f"{named.__module__}:{named.__name__}"
    if named is value and (name := kind.name_at(reference)):
        return name
    known = (text for text, target in OBJECTS.items() if target is value)
    text = next(known, f"{reference}#{secrets.token_hex(8)}")
    OBJECTS[text] = value
    return text
