"""A part that is a function, as a run calls it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sim.parts.loading import Part


class PartError(ValueError):
    """A part has returned what it must not."""


@dataclass(frozen=True)
class Stage:
    part: Part
    body: Callable[..., Any]  # with its options bound, and perhaps a `state`
    config: Any

    def __call__(self, *arguments: Any, **offers: Callable[[], Any]) -> Any:
        """Each of `offers` computes one of the kind's extras, if the part asks for that."""
        extras = (self.config if name == "config" else offers[name]() for name in self.part.asks)
        return self.body(*arguments, *extras)

    def failure(self, problem: str) -> PartError:
        return PartError(f"{self.part.key} = {self.part.label!r} {problem}")
