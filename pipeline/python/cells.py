"""A module's worth of source for a class or a function from a notebook's cell or a script.

It has the definition and all that this names: imports, plain constants and other definitions.
They are written in one form and order, so that a run's id follows what the code does, and not
its comments, its cell, or the order in which cells were run.
"""

import __future__

import ast
import builtins
import inspect
import linecache
import symtable
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from sim.errors import InputError

_LONGEST_CONSTANT = 10_000  # characters
_UNDEFINED = object()
_Definition = ast.ClassDef | ast.FunctionDef


def source_of(code: Any) -> str:
    """Raises an InputError that says what stands in the way."""
    module = _Module()
    module.define(code)
    lines = [*sorted(module.future), *sorted(module.imports), *sorted(module.constants)]
    return "\n\n\n".join(filter(None, ["\n".join(lines), *module.definitions])) + "\n"


class _Module:
    def __init__(self) -> None:
        self.future: set[str] = set()
        self.imports: set[str] = set()
        self.constants: set[str] = set()
        self.definitions: list[str] = []
        self._defined: dict[str, Any] = {}

    def define(self, code: Any) -> None:
        """After all that it needs as it is defined, such as its base class."""
        if code.__name__ in self._defined:
            if self._defined[code.__name__] is not code:
                raise InputError(
                    f"{code.__name__} has been defined anew, so run its users' cells again"
                )
            return
        self._defined[code.__name__] = code
        node, function = _definition(code)
        if flags := function.__code__.co_flags & __future__.annotations.compiler_flag:
            self.future.add("from __future__ import annotations")
        text, space = ast.unparse(node), function.__globals__
        table = symtable.symtable(text, "cell", "exec")
        at_once = {*_globals_in(table, nested=False)} - {code.__name__}
        for base in getattr(code, "__bases__", ()):
            if base.__module__ == "__main__":
                self.define(base)
        for name in sorted(at_once):
            self._provide(name, space, node)
        _check_unchanged(code, node, space, flags)
        self.definitions.append(text)
        for name in sorted({*_globals_in(table, nested=True)} - at_once):
            self._provide(name, space, node)

    def _provide(self, name: str, space: dict[str, Any], user: _Definition) -> None:
        value = space.get(name, usual := getattr(builtins, name, _UNDEFINED))
        if value is _UNDEFINED and not name.startswith("__"):
            raise InputError(f"{user.name} uses {name}, which is not defined")
        # IPython wraps `open`.
        if name.startswith("__") or usual is value or usual is getattr(value, "__wrapped__", None):
            return
        if isinstance(value, ModuleType):
            self.imports |= {*_module_imports(name, value, user)}
        elif (text := _literal(value)) is not None:
            self.constants.add(f"{name} = {text}")
        elif getattr(value, "__module__", None) == "__main__" and hasattr(value, "__qualname__"):
            self.define(value)
            if name != value.__name__:
                self.definitions.append(f"{name} = {value.__name__}")
        elif line := _member_import(name, value):
            self.imports.add(line)
        else:
            raise InputError(
                f"{user.name} uses the variable {name}, of the type {type(value).__name__}, and "
                "only imports, plain constants, functions and classes can go along"
            )


def _definition(code: Any) -> tuple[_Definition, FunctionType]:
    """Python keeps no class's source, but knows the cell and the line of each of its methods."""
    members = vars(code).values() if inspect.isclass(code) else [code]
    inner = (getattr(each, "__func__", getattr(each, "fget", each)) for each in members)
    for function in (inspect.unwrap(each) for each in inner if callable(each)):
        if not isinstance(function, FunctionType) or code.__qualname__ != code.__name__:
            continue
        where = function.__code__
        try:
            cell = ast.parse("".join(linecache.getlines(where.co_filename)))
        except SyntaxError:
            continue
        for node in ast.walk(cell):
            if isinstance(node, _Definition) and node.name == code.__name__:
                first = min(each.lineno for each in (node, *node.decorator_list))
                if first <= where.co_firstlineno <= (node.end_lineno or first):
                    return node, function
    raise InputError(
        f"that of {code.__qualname__} is not at hand, as for a lambda, a class with no method or "
        "what is defined within a function"
    )


def _globals_in(table: symtable.SymbolTable, nested: bool) -> Iterator[str]:
    """With `nested`, also those that are needed only once a function is called."""
    for symbol in table.get_symbols():
        if symbol.is_global() and symbol.is_referenced():
            yield symbol.get_name()
    for child in table.get_children():
        if nested or child.get_type() != "function":
            yield from _globals_in(child, nested)


def _check_unchanged(code: Any, node: _Definition, space: dict[str, Any], flags: int) -> None:
    """What was set on a class afterwards, as by `Mine.gain = 2`, is not in its source."""
    if not inspect.isclass(code):
        return
    again = dict(space)
    try:
        exec(compile(ast.Module([node], []), "cell", "exec", flags), again)
    except Exception as error:
        raise InputError(f"{node.name} can no longer be defined: {error!r}") from None
    written = vars(again[node.name])
    for name, value in vars(code).items():
        same = name in written and _literal(value) == _literal(written[name])
        if isinstance(value, FunctionType) and same and not name.startswith("__"):
            same = value.__code__.co_firstlineno == written[name].__code__.co_firstlineno
        if not same and not name.startswith("__"):
            raise InputError(f"{node.name}.{name} is no longer as its cell would make it")


def _literal(value: Any) -> str | None:
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (list, tuple, dict, bool, int, float, complex, str, bytes, type(None)):
        try:
            if len(text := repr(value)) <= _LONGEST_CONSTANT and ast.literal_eval(text) == value:
                return text
        except (SyntaxError, ValueError):
            pass
    return None


def _module_imports(name: str, module: ModuleType, user: _Definition) -> Iterator[str]:
    """`scipy.linalg.solve` needs more than `import scipy`."""
    yield f"import {module.__name__}" + f" as {name}" * (name != module.__name__)
    for node in ast.walk(user):
        if isinstance(node, ast.Attribute) and (dotted := ast.unparse(node)).startswith(f"{name}."):
            full = module.__name__ + dotted.removeprefix(name)
            if full in sys.modules:
                yield f"__import__({full!r})"


def _member_import(name: str, value: Any) -> str | None:
    """From the shortest public place that has it, which is the least likely to move."""
    ours = sys.modules.get("airsweep") or sys.modules["sim"]
    members = dict.fromkeys([name, getattr(value, "__name__", name)])
    places = [("airsweep", each) for each in members if getattr(ours, each, None) is value]
    homes = str(getattr(value, "__module__", "")).split(".")
    packages = (".".join(homes[:length]) for length in range(1, len(homes) + 1))
    for place in (*packages, "pydantic", "typing"):
        module = sys.modules.get(place) if place != "__main__" else None
        places += ((place, each) for each in members if getattr(module, each, None) is value)
    if not places:
        return None
    place, member = places[0]
    return f"from {place} import {member}" + f" as {name}" * (name != member)
