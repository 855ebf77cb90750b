"""What it takes to declare a kind of part. `registry.py` has the declarations."""

import functools
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from sim.hints import Naming


class BuiltIn(NamedTuple):
    place: str  # module:name, which is imported only when a run needs it
    naming: Naming = Naming()
    option_namings: Mapping[str, Naming] = {}

    def load(self) -> Any:
        return _code_at(self.place)


_code_at = functools.cache(pkgutil.resolve_name)


@dataclass(frozen=True)
class Kind:
    """A stage of the round that users can replace.

    From this follow its parameter and `<key>_options`, how its parts are loaded, checked, built
    and checkpointed, their place in run ids and revisions, and its rows in the manual.

    Unless it has a `form`, a part is a function, or a class that takes only options and whose
    instance is called.
    """

    meaning: str
    default: str
    built_in: Mapping[str, BuiltIn]
    arguments: Mapping[str, str]  # what the code is handed, each with its words for the manual
    returns: str = ""
    # Handed only to code that names them, with no default, after `arguments`. So old code goes on
    # working when one is added, and what nobody asks for is not computed.
    extras: Mapping[str, str] = field(default_factory=dict)
    needs: Literal["link", "training"] | None = None  # without which it has no effect
    naming: Naming = field(default_factory=Naming)
    # So it has no `state` to checkpoint, unless it asks for the round and so is called in each.
    only_at_the_start: bool = False
    if_given_a_number: str = ""  # what a user who sets it to a number probably meant
    costs_like: str | None = None  # the built-in whose estimates stand for a part that has none

    # For a part that is built once from `arguments`, and not called:
    form: str | None = None  # shown to a user whose code does not fit
    base: str | None = None  # the class that it extends, whose abstract methods it must define
    may_take_nothing: bool = False

    # For a value that may name a file of data:
    file_endings: tuple[str, ...] = ()
    reader: str | None = None  # the built-in code behind such a value

    @property
    def is_called(self) -> bool:
        return self.form is None

    @property
    def offers(self) -> tuple[str, ...]:
        """All that a part may ask for. A model or data set serves many runs, and gets nothing."""
        if self.is_called:
            return *self.extras, "config", "horizon"
        return (*self.extras, "horizon") if self.base else ()

    @property
    def how_to_write(self) -> str:
        arguments = ", ".join(self.arguments)
        return self.form or (
            f"def mine({arguments}, *, option=1), or a class with __init__(self, *, option=1) and "
            f"__call__(self, {arguments}). The function or __call__ may also ask for "
            f"{', '.join(self.offers)}"
        )

    def name_at(self, place: str) -> str | None:
        """That of the built-in whose code is at module:name."""
        return next((name for name, each in self.built_in.items() if each.place == place), None)
