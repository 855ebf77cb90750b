"""What each stage of a round gave, in order, so that a fault can be traced to the first."""

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

Output = TypeVar("Output")


class StageOutput(NamedTuple):
    kind: str  # of part
    step: str  # words for the place within the part, or none
    output: Any


_TRAIL: ContextVar[list[StageOutput] | None] = ContextVar("trail", default=None)


def marked(kind: str, step: str, output: Output) -> Output:
    """This only keeps a reference. Nothing is looked at unless something goes wrong."""
    if (trail := _TRAIL.get()) is not None:
        trail.append(StageOutput(kind, step, output))
    return output


def from_step(step: str, output: Output) -> Output:
    return marked("scheme", step, output)


@contextlib.contextmanager
def following(trail: list[StageOutput]) -> Iterator[None]:
    token = _TRAIL.set(trail)
    try:
        yield
    finally:
        _TRAIL.reset(token)


def first_not_finite(trail: Iterable[StageOutput]) -> StageOutput | None:
    return next((mark for mark in trail if not _is_finite(mark.output)), None)


def _is_finite(output: Any) -> bool:
    if isinstance(output, tuple | list):
        return all(map(_is_finite, output))
    is_numbers = isinstance(output, np.ndarray) and output.dtype.kind in "fc"
    return not is_numbers or bool(np.isfinite(output).all())
