"""What a part's signature says: whether it can be called, and which options it has."""

import functools
import inspect
import math
import types
import typing
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from sim.errors import InputError

REQUIRED = inspect.Parameter.empty
_NOT_A_LIST = {"list_type", "tuple_type", "set_type", "frozen_set_type", "is_instance_of"}


@dataclass(frozen=True)
class Option:
    """A keyword-only argument."""

    default: Any
    adapter: TypeAdapter[Any]
    annotated: bool

    def check(self, value: Any) -> Any:
        """The canonical form, which is the default itself if it equals that: 1.0 for 1."""
        checked = self.adapter.validate_python(value)
        if isinstance(checked, tuple) and not (self.annotated or isinstance(self.default, tuple)):
            checked = _as_lists(checked)
        equal = checked == self.default  # an array, if the default is one
        return self.default if isinstance(equal, bool | np.bool_) and equal else checked

    def is_default(self, value: Any) -> bool:
        return value is self.default and not (isinstance(value, float) and math.isnan(value))

    def accepts(self, value: Any) -> bool:
        return not self._faults(value)

    @property
    def takes_only_lists(self) -> bool:
        faults = self._faults(0)
        return bool(faults) and faults <= _NOT_A_LIST

    @property
    def is_list(self) -> bool:
        return self.takes_only_lists or isinstance(self.default, list | tuple)

    def _faults(self, value: Any) -> set[str]:
        try:
            self.adapter.validate_python(value)
        except ValidationError as error:
            return {fault["type"] for fault in error.errors()}
        return set()


def options_in(target: Callable[..., Any]) -> dict[str, Option]:
    found = [each for each in _parameters(target) if each.kind is each.KEYWORD_ONLY]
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
    except Exception as error:
        raise InputError(f"its options' types cannot be read: {error}") from error


def asked_of(target: Callable[..., Any], skipped: int, extras: Collection[str]) -> tuple[str, ...]:
    """The `extras` among its required arguments, after the first `skipped`."""
    if inspect.isclass(target):
        method = inspect.getattr_static(target, "__call__", None)
        if not inspect.isfunction(method):
            return ()
        target, skipped = method, skipped + 1
    return tuple(
        each.name
        for each in _parameters(target)[skipped:]
        if each.name in extras and each.kind is not each.KEYWORD_ONLY and each.default is REQUIRED
    )


def signature_error(target: Callable[..., Any], arguments: tuple[str, ...]) -> str | None:
    """Why `target` cannot be called with `arguments` and its options."""
    try:
        signature = inspect.signature(target)
    except ValueError:  # compiled code may not say
        return None
    options = (
        each.name for each in signature.parameters.values() if each.kind is each.KEYWORD_ONLY
    )
    try:
        signature.bind(*arguments, **dict.fromkeys(options))
    except TypeError as error:
        return f"cannot be called with ({', '.join(arguments)}): {error}"
    return None


def method_error(owner: type, name: str, arguments: tuple[str, ...]) -> str | None:
    method = next((vars(base)[name] for base in owner.__mro__ if name in vars(base)), None)
    if method is None or getattr(method, "__isabstractmethod__", False):
        return f"must define {name}({', '.join(arguments)})"
    problem = inspect.isfunction(method) and signature_error(method, ("self", *arguments))
    return f"has a method {name} that {problem}" if problem else None


def subclass_error(target: object, base: Any) -> str | None:
    if not (isinstance(target, type) and issubclass(target, base)):
        return f"must be a subclass of airsweep.{base.__name__}"
    for name in sorted({*base.__abstractmethods__, *getattr(target, "__abstractmethods__", ())}):
        _, *arguments = inspect.signature(getattr(base, name, lambda self: None)).parameters
        if problem := method_error(target, name, tuple(arguments)):
            return problem
    return None


def not_keyword_only(target: Callable[..., Any]) -> set[str]:
    """Arguments that have a default and so look like options, but are none."""
    return {
        each.name
        for each in _parameters(target)
        if each.kind is each.POSITIONAL_OR_KEYWORD and each.default is not REQUIRED
    }


def _parameters(target: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(target.__init__ if inspect.isclass(target) else target)
    except ValueError:
        return []
    return list(signature.parameters.values())


def _option(parameter: inspect.Parameter, hints: dict[str, Any]) -> Option:
    default, annotated = parameter.default, parameter.name in hints
    plain: Any = type(default) if isinstance(default, bool | int | float | str) else Any
    plain = float if isinstance(default, float) else plain  # pydantic does not know NumPy's
    return Option(default, TypeAdapter(hints.get(parameter.name, plain)), annotated)


def _as_lists(value: Any) -> Any:
    return list(map(_as_lists, value)) if isinstance(value, tuple) else value
