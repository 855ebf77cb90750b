"""The parameters of one run, and what follows from their declarations."""

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

from pydantic import ConfigDict, TypeAdapter, ValidationError, create_model

from sim.errors import InputError, explain
from sim.hints import Naming, respelled, suggestion
from sim.parameters.declared import Count, Parameters, fields_of_the_kinds
from sim.parameters.marks import Link, OnlyIf, ReadBy

if TYPE_CHECKING:

    class _WithParts(Parameters):
        scheme_options: dict[str, Any]
        dataset_options: dict[str, Any]
else:
    _WithParts = create_model("_WithParts", __base__=Parameters, **fields_of_the_kinds())


class Config(_WithParts):
    """The parameters of one run. The defaults are those of Becirovic, Chen and Larsson.

    Args:
        **values: Any parameters of a sweep file, each with one value, and the options of
            each part as a dict: `scheme_options={"entries": 160}`.
            A part, such as the scheme or the channel, may be the class or function itself.
            `Config.model_fields` has each parameter's meaning and range.

    Raises:
        InputError: With every unknown name and every value out of its range.
    """

    model_config = ConfigDict(defer_build=False)

    def __init__(self, **values: Any) -> None:
        values = respelled(values, type(self).model_fields)
        try:
            super().__init__(**values)
        except ValidationError:
            raise InputError(*_mistakes(values)) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with `changes`, as in `config.replace(snr_db=10)`. They are checked too."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | respelled(changes, type(self).model_fields))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As `replace`. Pydantic's own would take any name and any value."""
        return self.replace(**update or {})

    @property
    def clients_per_round(self) -> int:
        """The number of clients that are selected for each round."""
        return max(1, round(self.participation * self.clients))


def _marked(kind: type) -> list[tuple[str, Any]]:
    fields = Config.model_fields.items()
    return [(key, mark) for key, field in fields for mark in field.metadata if type(mark) is kind]


DEFAULTS: dict[str, Any] = {
    key: field.default for key, field in Config.model_fields.items() if not key.endswith("_options")
}
LINK = frozenset(key for key, _ in _marked(Link))
ONLY_IF: list[tuple[str, OnlyIf]] = _marked(OnlyIf)
READ_BY: dict[str, ReadBy] = dict(_marked(ReadBy))
# The parameters that give each client its β.
LEVELS = frozenset(key for key, mark in READ_BY.items() if mark.key == "placement")
NAMINGS: dict[str, Naming] = dict(_marked(Naming))


def check_value(key: str, value: Any) -> Any:
    """The canonical form of one parameter's value, or an InputError."""
    if key not in Config.model_fields:
        raise InputError(f"{key!r} is not a parameter{parameter_hint(key)}")
    try:
        return _adapter(key).validate_python(value)
    except ValidationError as error:
        raise InputError(explain(key, value, error)) from None


def is_whole(key: str) -> bool:
    field = Config.model_fields.get(key)
    return field is not None and (field.annotation is int or field.annotation == Count | None)


def parameter_hint(key: str) -> str:
    """A sentence ending for a key that is no parameter."""
    found = suggest_parameter(key, Config.model_fields)
    return found or "; docs/sweeps.md lists those that there are"


def suggest_parameter(word: str, known: Iterable[str]) -> str:
    """As `suggestion`, with the parameters' synonyms."""
    return suggestion(word, known, NAMINGS)


@functools.cache
def _adapter(key: str) -> TypeAdapter[Any]:
    return TypeAdapter(Config.model_fields[key].rebuild_annotation())


def _mistakes(values: dict[str, Any]) -> list[str]:
    found: list[str] = []
    for key, value in values.items():
        try:
            check_value(key, value)
        except InputError as error:
            found += error.problems
    return found
