"""The error that users can mend themselves, and the words for it."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, cast

if TYPE_CHECKING:
    from pydantic import ValidationError

_MOST_SLIPS = 20


class InputError(ValueError):
    """A mistake in a sweep, a parameter, a data file or your own code.

    All mistakes that can be found at once are reported together, one to a line.
    """

    @property
    def problems(self) -> tuple[str, ...]:
        """The message for each mistake."""
        return self.args

    def __str__(self) -> str:
        return "\n".join(self.args)


class InputWarning(UserWarning):
    """Input that works, but perhaps not as it was meant to."""


class SlipWarning(InputWarning):
    """The user's code does what it is probably not meant to. `plan` shows these as notes."""


@contextlib.contextmanager
def slips_kept_in(slips: list[str]) -> Iterator[None]:
    """Each SlipWarning goes there once, and is not shown."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", SlipWarning)
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any) -> None:
            if not issubclass(category, SlipWarning):
                usual(message, category, *place)
            elif str(message) not in slips and len(slips) < _MOST_SLIPS:
                slips.append(str(message))

        warnings.showwarning = cast(Any, show)
        yield


class Conflict(NamedTuple):
    """Values that are each valid but do not work together."""

    keys: tuple[str, ...]
    message: str


class ConflictError(InputError):
    """A run that cannot be made. It keeps the keys, so that a sweep can suggest an exclusion."""

    conflicts: tuple[Conflict, ...] = ()

    @classmethod
    def of(cls, conflicts: Iterable[Conflict]) -> "ConflictError":
        found = tuple(conflicts)
        error = cls(*(conflict.message for conflict in found))
        error.conflicts = found
        return error


@contextlib.contextmanager
def blaming_keys(*keys: str) -> Iterator[None]:
    """Makes an InputError a conflict of these parameters."""
    try:
        yield
    except InputError as error:
        raise ConflictError.of(Conflict(keys, text) for text in error.problems) from error


def explain(key: str, value: Any, error: "ValidationError") -> str:
    """One line with the key, the value and the rule that it breaks."""
    first = error.errors()[0]
    if first["type"].startswith("int_"):
        rule = "must be a whole number"
    elif first["type"].startswith("float_"):
        rule = "must be a number"
    elif first["type"] in ("list_type", "tuple_type", "iterable_type"):
        rule = "must be a list, in brackets"
    else:
        rule = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    shown = repr(list(value) if isinstance(value, tuple) else value)
    return f"{key} = {shown if len(shown) <= 80 else shown[:77] + '...'}: {rule}"
