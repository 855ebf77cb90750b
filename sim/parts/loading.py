"""Code named as `module:name` or `file.py:name`: loading it, and checking its options."""

import functools
import hashlib
import importlib
import inspect
import sys
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import TypeAdapter, ValidationError

from sim.errors import InputError, explain, suggestion
from sim.parts.fingerprint import fingerprint
from sim.parts.references import file_of, label_of
from sim.parts.registry import BUILT_IN


@dataclass(frozen=True)
class Plugin:
    """A class or function, whose keyword-only arguments are its options."""

    label: str
    target: Callable[..., Any]
    fingerprint: str | None  # None for built-in code
    defaults: dict[str, Any]
    adapters: dict[str, TypeAdapter[Any]]

    def check_options(self, table: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every option's value in canonical form, defaults included."""
        problems = [
            f"{table}.{name} is not an option of {self.label}{suggestion(name, self.adapters)}"
            for name in given
            if name not in self.adapters
        ]
        values = {}
        for name, adapter in self.adapters.items():
            value = given.get(name, self.defaults[name])
            if value is inspect.Parameter.empty:
                problems.append(f"{self.label} needs a value for {table}.{name}")
                continue
            try:
                checked = value if name not in given else adapter.validate_python(value)
            except ValidationError as error:
                problems.append(explain(f"{table}.{name}", value, error))
                continue
            # An integer default of a float option has to equal the same value spelled out.
            values[name] = self.defaults[name] if checked == self.defaults[name] else checked
        if problems:
            raise InputError(*problems)
        return values


def load_plugin(key: str, value: str) -> Plugin:
    """The code behind a checked value of `scheme`, `model` or `recovery`."""
    if built_in := BUILT_IN[key].get(value):
        return _load(built_in, None, value, True)
    if not (written := file_of(key, value)):
        return _load(value, None, value, False)
    file = Path(written).expanduser().absolute()
    return _load(f"{file}{value.removeprefix(written)}", file, label_of(key, value), False)


@functools.cache
def _load(reference: str, file: Path | None, label: str, built_in: bool) -> Plugin:
    source, _, attribute = reference.rpartition(":")
    if file and not file.is_file():
        raise InputError(f"{reference}: there is no file {file}")
    try:
        module = _import_file(file) if file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{reference}: importing it raised {type(error).__name__}: {error}"
        ) from error
    target = getattr(module, attribute, None)
    if not callable(target):
        raise InputError(
            f"{reference}: {source} has no class or function {attribute!r}"
            + suggestion(attribute, dir(module))
        )
    try:
        defaults, adapters = _options_of(target)
    except Exception as error:
        raise InputError(f"{reference}: its options' types cannot be read: {error}") from error
    code = None if built_in else fingerprint(module, None if file else source)
    return Plugin(label, target, code, defaults, adapters)


def _import_file(file: Path) -> ModuleType:
    name = f"airsweep_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    if name in sys.modules:
        return sys.modules[name]
    # Last on the path, so that its neighbours can be imported but shadow nothing.
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    try:
        # Compiled from the source: a cached .pyc misses an edit made within the same second.
        exec(compile(file.read_bytes(), file, "exec"), module.__dict__)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def _options_of(
    target: Callable[..., Any],
) -> tuple[dict[str, Any], dict[str, TypeAdapter[Any]]]:
    function = target.__init__ if inspect.isclass(target) else target
    options = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]
    hints = typing.get_type_hints(function, include_extras=True) if options else {}

    def declared_type(option: inspect.Parameter) -> Any:
        plain = isinstance(option.default, bool | int | float | str)
        return hints.get(option.name, type(option.default) if plain else Any)

    return (
        {option.name: option.default for option in options},
        {option.name: TypeAdapter(declared_type(option)) for option in options},
    )
