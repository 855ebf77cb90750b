"""From a parameter's value to its part: a built-in name, a file, a module or an object."""

import contextlib
import copy
import functools
import importlib
import inspect
import pkgutil
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from pydantic import ValidationError

from sim.errors import InputError, explain
from sim.hints import respelled, suggestion
from sim.parts import sharing
from sim.parts.code import UserCode
from sim.parts.finder import Finder
from sim.parts.mentions import mentioned_by
from sim.parts.namespace import callers_path
from sim.parts.objects import OBJECTS
from sim.parts.options import Option, loses_its_value_as_text, options_in, ordinary_options
from sim.parts.ownership import file_in, spec_of
from sim.parts.references import file_of, is_data_file, label_of
from sim.parts.registry import KINDS
from sim.parts.signatures import (
    REQUIRED,
    asked_of,
    method_error,
    not_keyword_only,
    signature_error,
    subclass_error,
)
from sim.parts.traits import PartTraits, traits_of


@dataclass(frozen=True, eq=False)
class Part:
    """A class or function of one of the KINDS. Its keyword-only arguments are its options."""

    key: str
    label: str
    target: Callable[..., Any]
    fingerprint: str | None  # None for built-in code
    options: dict[str, Option]

    @property
    def is_own(self) -> bool:
        """Whether it is the user's code."""
        return self.fingerprint is not None

    @property
    def traits(self) -> PartTraits:
        return traits_of(self.target)

    @functools.cached_property
    def mentions(self) -> frozenset[str]:
        """The names that the user's code may look up in the Config, if it is given that."""
        is_needed = self.is_own and self.sees_config
        return mentioned_by(self.target, self.options) if is_needed else frozenset()

    @property
    def sees_config(self) -> bool:
        return "config" in self.asks or KINDS[self.key].base is not None

    @property
    def only_at_the_start(self) -> bool:
        by_round = not {"round_number", "round_rng"}.isdisjoint(self.asks)
        return KINDS[self.key].only_at_the_start and not by_round

    @functools.cached_property
    def asks(self) -> tuple[str, ...]:
        """Those of its kind's extras that it takes, in its own order."""
        kind = KINDS[self.key]
        method = "__call__" if kind.is_called else "__init__"
        return asked_of(self.target, method, len(kind.arguments), kind.offers)

    @functools.cached_property
    def extras_with_defaults(self) -> set[str]:
        """The extras that it seems to ask for, but is not handed, since they have defaults."""
        kind = KINDS[self.key]
        is_instance_called = kind.is_called and inspect.isclass(self.target)
        called = self.target.__call__ if is_instance_called else self.target  # type: ignore[operator]
        return not_keyword_only(called) & set(kind.offers)

    def spelled(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Options under the code's own spelling, British or American."""
        return respelled(given, self.options)

    def check_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every option's value in canonical form, defaults included."""
        table, given = f"{self.key}_options", self.spelled(given)
        problems = [
            f"{table}.{name} is not an option of {self.label}{self.hint(name)}"
            for name in given
            if name not in self.options
        ]
        values = {}
        for name, option in self.options.items():
            if option.only_if_given and name not in given:
                continue
            try:
                values[name] = option.check(given[name]) if name in given else option.default
            except ValidationError as error:
                problems.append(explain(f"{table}.{name}", given[name], error))
            if values.get(name) is REQUIRED:
                problems.append(f"{self.label} needs a value for {table}.{name}")
        if problems:
            raise InputError(*problems)
        return values

    def stored_options(
        self, given: Mapping[str, Any], checked: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The checked values, or the given one where the text of the checked would lose some."""
        given = self.spelled(given)
        return {
            name: given[name] if name in given and loses_its_value_as_text(value) else value
            for name, value in checked.items()
        }

    def hint(self, name: str) -> str:
        """A sentence ending for an option that it does not have."""
        if name in not_keyword_only(self.target) - self.options.keys():
            return f"; options are keyword-only, so write *, {name}=… in its arguments"
        return suggestion(name, self.options)

    def bind(self, options: Mapping[str, Any]) -> Callable[..., Any]:
        """The code with its options, to be called with the kind's arguments and extras."""
        # Code that changes a list in place must not change its default, or the next run.
        own = {k: copy.deepcopy(v) if type(v) in (list, dict) else v for k, v in options.items()}
        if KINDS[self.key].is_called and inspect.isclass(self.target):
            return cast(Callable[..., Any], self.target(**own))
        return functools.partial(self._call, own)

    def _call(self, own: dict[str, Any], *arguments: Any) -> Any:
        kind = KINDS[self.key]
        try:
            return self.target(*arguments, **own)
        except Exception as error:
            # Arguments with defaults may be the ones handed, or as well (hidden=64, depth=2).
            if not kind.may_take_nothing or signature_error(self.target, (), own):
                raise
            try:
                return self.target(**own)
            except Exception:
                if signature_error(self.target, tuple(kind.arguments), own):
                    raise
                raise error from None

    def wrong(self, problem: str) -> InputError:
        form = KINDS[self.key].how_to_write
        return InputError(f"{self.key} = {self.label!r} {problem}. Write {form}")


_CODE: dict[Path | str, UserCode] = {}
_PARTS: dict[tuple[str, str], Part] = {}


def load_part(key: str, value: str) -> Part:
    """The code behind a checked value. It stays the same until `forget_edited`."""
    if (key, value) not in _PARTS:
        try:
            target, fingerprint = _find(key, value)
            options = options_in(target)
            if KINDS[key].may_take_nothing:
                options |= ordinary_options(target, len(KINDS[key].arguments))
            part = Part(key, label_of(key, value), target, fingerprint, options)
        except InputError as error:
            shown = label_of(key, value) if value in OBJECTS else value
            raise InputError(*(f"{shown}: {text}" for text in error.problems)) from error
        if part.is_own:
            _check_call(part)
        _PARTS[key, value] = part
    return _PARTS[key, value]


def code_of(key: str, value: str) -> UserCode | None:
    """None for a built-in, and for what only this process has."""
    load_part(key, value)
    return _CODE.get(_origin(key, value))


def _origin(key: str, value: str) -> Path | str:
    """A file, or the name of a module."""
    origin = value.rpartition(":")[0]
    return Path(origin).expanduser().absolute() if file_of(key, value) else origin


def forget_edited() -> None:
    """Have whatever may have changed loaded again when it is next asked for."""
    if _CODE:
        importlib.invalidate_caches()
    for origin in [origin for origin, code in _CODE.items() if not code.is_current()]:
        del _CODE[origin]
    for name, part in list(_PARTS.items()):
        if part.is_own:
            del _PARTS[name]


@contextlib.contextmanager
def loading_anew() -> Iterator[None]:
    """Within it the user's code is loaded as in a new process. What was loaded before returns."""
    code, parts, modules = dict(_CODE), dict(_PARTS), sharing.take_own_modules()
    _CODE.clear()
    _PARTS.clear()
    _PARTS.update({name: part for name, part in parts.items() if not part.is_own})
    try:
        yield
    finally:
        sharing.take_own_modules()
        sys.modules.update(modules)
        _CODE.clear()
        _CODE.update(code)
        _PARTS.clear()
        _PARTS.update(parts)


def _find(key: str, value: str) -> tuple[Callable[..., Any], str | None]:
    kind = KINDS[key]
    if value in kind.built_in:
        return kind.built_in[value].load(), None
    if kind.reader and is_data_file(key, value):
        return pkgutil.resolve_name(kind.reader), None
    # What only this process has gets a new id each time, since a cell's source is not at hand.
    if value in OBJECTS:
        return _unedited(OBJECTS[value]), secrets.token_hex(8)
    origin, _, attribute = value.rpartition(":")
    if origin == "__main__" or (
        origin in sys.modules and not file_in(spec_of(sys.modules[origin]))
    ):
        return _member(sys.modules[origin], origin, attribute), secrets.token_hex(8)
    place = _origin(key, value)
    if isinstance(place, Path) and not place.is_file():
        raise InputError(f"there is no file {place}")
    code = _CODE[place] = _CODE.get(place) or UserCode(place)
    return _member(code.module, origin, attribute), code.fingerprint


def _member(module: object, origin: str, attribute: str) -> Any:
    target = getattr(module, attribute, None)
    if not callable(target):
        hint = suggestion(attribute, dir(module))
        raise InputError(f"{origin} has no class or function {attribute!r}{hint}")
    return target


def _unedited(target: Callable[..., Any]) -> Callable[..., Any]:
    if "IPython.extensions.autoreload" in sys.modules:  # it patches modules, and leaves no trace
        return target
    name = getattr(target, "func", target).__module__ or "__main__"
    if names := sharing.edited(Finder(callers_path(), None, name).closure([name])):
        raise InputError(
            f"{', '.join(names)} changed after it was imported, so the old code would run: use "
            "importlib.reload, or name the code as text, which always follows its files"
        )
    return target


def _check_call(part: Part) -> None:
    kind, target = KINDS[part.key], part.target
    arguments = (*kind.arguments, *part.asks)
    problem: str | None
    if kind.base:
        problem = subclass_error(target, pkgutil.resolve_name(kind.base), kind.extras)
        problem = problem or signature_error(target, arguments)
    elif kind.is_called and inspect.isclass(target):
        problem = signature_error(target, ()) or method_error(target, "__call__", arguments)
    else:
        problem = signature_error(target, arguments)
    if problem and not (kind.may_take_nothing and not signature_error(target, (), part.options)):
        raise part.wrong(problem)
