"""A part's options: its keyword-only arguments, whose annotations check their values."""

import contextlib
import dataclasses
import functools
import inspect
import math
import re
import types
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import PydanticSchemaGenerationError, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from sim.errors import InputError
from sim.parts.signatures import REQUIRED, ordinary_arguments, parameters_of

_NOT_A_LIST = {
    "list_type",
    "tuple_type",
    "set_type",
    "frozen_set_type",
    "iterable_type",
    "is_instance_of",
}

_ANY_LIST = TypeAdapter(list[Any], config={"defer_build": True})


@dataclass(frozen=True)
class Option:
    """A keyword-only argument, or an ordinary one of a model."""

    default: Any
    adapter: TypeAdapter[Any]
    annotated: bool
    counts_if_given: bool = False  # in the id, even at its default
    only_if_given: bool = False  # else it is neither passed nor stored

    def check(self, value: Any) -> Any:
        """The canonical form, which is the default itself if it equals that: 1.0 for 1."""
        checked = self._validated(value)
        if isinstance(checked, tuple) and not (self.annotated or isinstance(self.default, tuple)):
            checked = _as_lists(checked)
        equal = checked == self.default  # an array, if the default is one
        return self.default if isinstance(equal, bool | np.bool_) and equal else checked

    def is_in_the_id(self, value: Any, was_given: bool) -> bool:
        """A default is left out. Released ids have it if it is NaN, or given for a Field."""
        is_nan = isinstance(value, float) and math.isnan(value)
        return value is not self.default or is_nan or (was_given and self.counts_if_given)

    def accepts(self, value: Any) -> bool:
        return not self._faults(value)

    @property
    def takes_only_lists(self) -> bool:
        faults = self._faults(0)
        return bool(faults) and faults <= _NOT_A_LIST

    @property
    def is_list(self) -> bool:
        return self.takes_only_lists or isinstance(self.default, list | tuple)

    def _validated(self, value: Any) -> Any:
        checked = self.adapter.validate_python(value)
        if isinstance(checked, Iterator):  # which would take a text for its letters
            _ANY_LIST.validate_python(value)
        return _unrolled(checked)

    def _faults(self, value: Any) -> set[str]:
        try:
            self._validated(value)
        except ValidationError as error:
            return {fault["type"] for fault in error.errors()}
        return set()


def options_in(target: Callable[..., Any]) -> dict[str, Option]:
    return _options(target, [x for x in parameters_of(target) if x.kind is x.KEYWORD_ONLY])


def ordinary_options(target: Callable[..., Any], handed: int) -> dict[str, Option]:
    """For code from another library, which has no `*`. The first few may be `handed` instead."""
    found, arguments = {}, ordinary_arguments(target)
    takes_the_shape = len(arguments) >= handed and arguments[0].name in ("input_shape", "shape")
    for index, each in list(enumerate(arguments))[handed * takes_the_shape :]:
        # It was not written for our checks: `dropout=0` takes 0.5, and any annotation must do.
        option = Option(each.default, TypeAdapter(Any), False)
        if each.annotation is not REQUIRED:
            with contextlib.suppress(InputError):
                option = _options(target, [each])[each.name]
        found[each.name] = dataclasses.replace(
            option, counts_if_given=index < handed, only_if_given=True
        )
    return found


def _options(target: Callable[..., Any], found: list[inspect.Parameter]) -> dict[str, Option]:
    # Only the options' annotations are evaluated: the others may name what is not imported.
    written = {each.name: each.annotation for each in found if each.annotation is not REQUIRED}
    inner = target.func if isinstance(target, functools.partial) else target
    function = inspect.unwrap(inner.__init__ if inspect.isclass(inner) else inner)
    try:
        hints = typing.get_type_hints(
            types.SimpleNamespace(__annotations__=written),
            getattr(function, "__globals__", {}),
            include_extras=True,
        )
        return {each.name: _option(each, hints) for each in found}
    except PydanticSchemaGenerationError as error:
        raise InputError(
            "an option has a type that no value of a sweep can be checked against: use numbers, "
            "str, bool and lists of those, as in list[float], or leave the annotation out"
        ) from error
    except Exception as error:
        raise InputError(f"its options' types cannot be read: {error}") from error


def loses_its_value_as_text(value: Any) -> bool:
    """Whether different values could print alike, or one value differently in each process."""
    if isinstance(value, list | tuple | set | frozenset):
        return any(map(loses_its_value_as_text, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        printed = np.array([complex(f"{x:.8g}") for x in value.round(8).ravel().tolist()])
        if (printed != value.ravel()).any():
            return True
    # An object's address, a long array's gap, or a secret.
    return not isinstance(value, str) and bool(re.search(r" at 0x|\.\.\.|\*{5}", str(value)))


def _option(parameter: inspect.Parameter, hints: dict[str, Any]) -> Option:
    default, annotated = parameter.default, parameter.name in hints
    if field := default if isinstance(default, FieldInfo) else None:
        default = REQUIRED if field.is_required() else field.get_default(call_default_factory=True)
    plain: Any = type(default) if isinstance(default, bool | int | float | str) else Any
    plain = float if isinstance(default, float) else plain  # pydantic does not know NumPy's
    # Under a Field with no annotation, released ids have a value as it was typed.
    hint = hints.get(parameter.name, Any if field else plain)
    if field and field.metadata:
        hint = Annotated[hint, *field.metadata]
    return Option(default, TypeAdapter(hint), annotated, field is not None)


def _unrolled(value: Any) -> Any:
    """For an Iterable pydantic gives an iterator, which has checked nothing and serves once."""
    if isinstance(value, Iterator):
        return tuple(map(_unrolled, value))
    return type(value)(map(_unrolled, value)) if type(value) in (list, tuple) else value


def _as_lists(value: Any) -> Any:
    return list(map(_as_lists, value)) if isinstance(value, tuple) else value
