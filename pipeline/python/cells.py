"""A module's worth of source for a class or a function from a notebook's cell or a script.

It has the definition and all that this names: imports, constants, arrays and definitions.
They are written in one form and order, so that a run's id follows what the code does, and not
its comments, its cell, or the order in which cells were run.
"""

import __future__

import argparse
import ast
import builtins
import copy
import enum
import functools
import inspect
import logging
import math
import re
import symtable
import sys
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pipeline.python.likeness import MISSING, Change, ValuePath
from pipeline.python.syntax import cell_trees, function_node, tree_of
from sim.errors import InputError
from sim.parts.clashes import check_home
from sim.parts.in_memory import ArrayFile, is_of
from sim.parts.objects import CHANGES_ITS_IMPORTS
from sim.parts.ownership import is_in_own_package
from sim.parts.reach import with_nested

_LONGEST_CONSTANT = 10_000  # characters
_UNDEFINED = object()
_Definition = ast.ClassDef | ast.FunctionDef
_LOADER = """def _array(name):
    import numpy, pathlib
    with numpy.load(pathlib.Path(__file__).parents[1] / name) as file:
        return file['array']"""


class NoSource(InputError):
    """Says what stands in the way."""


class CellModule:
    def __init__(self, code: Any = None, is_imported: bool = False) -> None:
        self.future: set[str] = set()
        self.imports: set[str] = set()
        self.constants: set[str] = set()
        self.definitions: list[str] = []
        self.arrays: list[ArrayFile] = []
        self._defined: dict[str, Any] = {}
        self._variables: set[str] = set()
        self._header: set[str] = set()
        name = getattr(code, "__name__", "")
        self.place = ValuePath(code.__module__ if is_imported else "", name, name)
        if is_imported:
            self.definitions.append(f"{name} = {self._module(code.__module__)}.{name}")
        elif code is not None:
            self.define(code)

    def text(self) -> str:
        groups = self._header, self.future, self.imports, self.constants
        lines = "\n".join(line for group in groups for line in sorted(group))
        parts = [lines, _LOADER * bool(self.arrays), *self.definitions]
        return "\n\n\n".join(filter(None, parts)) + "\n"

    def assign(self, change: Change) -> None:
        """After all that is there, as a later cell did."""
        path = change.place.path
        if home := change.place.module:
            # It goes before the first name that is not a call, as in `vars(Net)['f']`.
            start = len(path) - len(re.sub(r"^((vars|type|list)\()*", "", path))
            path = f"{path[:start]}{self._module(home)}.{path[start:]}"
        if home or any(is_in_own_package(line.split()[1]) for line in self.imports if " " in line):
            self._header.add(CHANGES_ITS_IMPORTS)
        is_deleted = change.live is MISSING
        line = f"del {path}" if is_deleted else f"{path} = {self.expression(change.live)}"
        self.definitions.append(line)

    def define(self, code: Any) -> None:
        """After all that it needs as it is defined, such as its base class."""
        if code.__name__ in self._defined:
            if self._defined[code.__name__] is not code:
                raise NoSource(
                    f"{code.__name__} has been defined anew, so run the cells that use it again"
                )
            return
        self._defined[code.__name__] = code
        node, space, flags = _definition(code)
        if flags & __future__.annotations.compiler_flag:
            self.future.add("from __future__ import annotations")
        text = ast.unparse(node)
        table = symtable.symtable(text, "cell", "exec")
        at_once = {*_globals_in(table, nested=False)} - {code.__name__}
        for base in getattr(code, "__bases__", ()):
            if base.__module__ == "__main__":
                self.define(base)
        for name in sorted(at_once):
            self._provide(name, space, node)
        self.definitions.append(text)
        for name in sorted({*_globals_in(table, nested=True)} - at_once):
            self._provide(name, space, node)

    def _provide(self, name: str, space: dict[str, Any], user: _Definition | ast.Lambda) -> None:
        who = getattr(user, "name", "a lambda")
        value = space.get(name, usual := getattr(builtins, name, _UNDEFINED))
        if value is _UNDEFINED and not name.startswith("__"):
            raise NoSource(f"{who} uses {name}, which is not defined")
        # IPython wraps `open`.
        if name.startswith("__") or usual is value or usual is getattr(value, "__wrapped__", None):
            return
        if isinstance(value, ModuleType):
            self.imports |= {*_module_imports(name, value, user)}
        elif (text := _literal(value)) is not None:
            self.constants.add(f"{name} = {text}")
        elif _is_from_a_cell(value) and value.__name__ != "<lambda>":
            self.define(value)
            if name != value.__name__:
                self.definitions.append(f"{name} = {value.__name__}")
        elif line := _member_import(name, value):
            self.imports.add(line)
        elif name not in self._variables:
            self._variables.add(name)
            try:
                self.definitions.append(f"{name} = {self.expression(value)}")
            except NoSource as error:
                raise NoSource(f"{who} uses the variable {name}, and {error}") from None

    def expression(self, value: Any) -> str:
        """Source that gives the value. What that needs is added to the module."""
        try:
            return self._expression(value)
        except InputError:
            raise
        except (ValueError, RecursionError):  # an array of objects, or a list that holds itself
            raise _cannot_go_along(value) from None

    def _expression(self, value: Any) -> str:
        kind, text = type(value), self._expression
        if isinstance(value, np.number | np.bool_):
            return f"{self._module('numpy')}.{kind.__name__}({text(value.item())})"
        if kind is float and not math.isfinite(value):
            return f"float('{value}')"
        if kind is range or _literal(value) is not None:
            return _literal(value) or repr(value)
        if kind in (list, tuple, set, frozenset):
            items = [*map(text, value)]
            inside = ", ".join(items if kind in (list, tuple) else sorted(items))
            return f"[{inside}]" if kind is list else f"{kind.__name__}([{inside}])"
        if kind in (dict, OrderedDict):
            inside = ", ".join(f"{text(key)}: {text(each)}" for key, each in value.items())
            return f"{{{inside}}}" if kind is dict else f"{text(kind)}({{{inside}}})"
        if kind in (staticmethod, classmethod):
            return f"{kind.__name__}({text(value.__func__)})"
        if kind is property:
            return f"property({text(value.fget)}, {text(value.fset)}, {text(value.fdel)})"
        if kind is functools.partial:
            return f"{text(kind)}(*{text((value.func, *value.args))}, **{text(value.keywords)})"
        if kind in (argparse.Namespace, SimpleNamespace):
            home = self._module("argparse" if kind is argparse.Namespace else "types")
            return f"{home}.{kind.__name__}(**{text(vars(value))})"
        if isinstance(value, logging.Logger):
            return f"{self._module('logging')}.getLogger({value.name!r})"
        if isinstance(value, Path):
            return f"{self._module('pathlib')}.Path({str(value)!r})"
        if isinstance(value, np.dtype) or is_of(value, "torch", "device"):
            maker = np.dtype if isinstance(value, np.dtype) else kind
            return f"{text(maker)}({str(value)!r})"
        if isinstance(value, enum.Enum):
            return f"{text(kind)}({text(value.value)})"
        return self._array(value) or self._code(value)

    def _array(self, value: Any) -> str | None:
        text = self._expression
        if type(value) in (np.ndarray, np.memmap):
            self.arrays.append(content := ArrayFile({"array": value}))
            return f"_array({content.name!r})" + ".astype(object)" * value.dtype.hasobject
        if is_of(value, "torch", "Tensor") and value.is_cpu and not value.is_sparse:
            torch, array = self._module("torch"), ArrayFile({"array": value})
            self.arrays.append(array)
            tensor = f"{torch}.from_numpy(_array({array.name!r})).to({text(value.dtype)})"
            if is_of(value, "torch.nn", "Parameter"):
                return f"{torch}.nn.Parameter({tensor}, {value.requires_grad})"
            return tensor + ".requires_grad_()" * value.requires_grad
        if is_of(value, "pandas", "Series"):
            arguments = value.to_numpy(), value.index.to_numpy(), str(value.dtype), value.name
            return f"{self._module('pandas')}.Series(*{text(arguments)})"
        if is_of(value, "pandas", "DataFrame"):
            return f"{self._module('pandas')}.DataFrame({text(dict(value.items()))})"
        return None

    def _code(self, value: Any) -> str:
        if isinstance(value, ModuleType):
            return self._module(value.__name__)
        if _is_from_a_cell(value) and value.__name__ != "<lambda>":
            self.define(value)
            return str(value.__name__)
        is_lambda = _is_from_a_cell(value) and not value.__closure__
        if is_lambda and isinstance(node := function_node(value.__code__), ast.Lambda):
            node = copy.deepcopy(node)
            # Its defaults may be from variables that are gone, as a loop's is.
            node.args.defaults = [self._parsed(each) for each in value.__defaults__ or ()]
            table = symtable.symtable(ast.unparse(node), "cell", "exec")
            for name in sorted({*_globals_in(table, nested=True)} & {*_names(value.__code__)}):
                self._provide(name, value.__globals__, node)
            return f"({ast.unparse(node)})"
        # An object with no name of its own, as `torch.float64`, may have one beside its class.
        beside = vars(sys.modules.get(home := type(value).__module__, builtins)).items()
        name = next((key for key, each in sorted(beside) if each is value), "")
        if found := _member(name if home != "__main__" else "", value):
            return f"{self._module(found[0])}.{found[1]}"
        raise _cannot_go_along(value)

    def _parsed(self, value: Any) -> ast.expr:
        return ast.parse(self._expression(value), mode="eval").body

    def _module(self, name: str) -> str:
        """Under a name that the user's code does not have."""
        alias = f"_{name.replace('.', '_')}_"
        self.imports.add(f"import {name} as {alias}")
        return alias


def _cannot_go_along(value: Any) -> NoSource:
    return NoSource(
        f"a value of the type {type(value).__name__} cannot be sent to the workers. Only imports, "
        "plain constants, arrays, functions and classes can"
    )


def _is_from_a_cell(value: Any) -> bool:
    return getattr(value, "__module__", None) == "__main__" and hasattr(value, "__qualname__")


def _names(code: CodeType) -> Iterator[str]:
    return (name for each in with_nested(code) for name in each.co_names)


def _definition(code: Any) -> tuple[_Definition, dict[str, Any], int]:
    """With the variables that it sees, and the compiler's flags.

    Python keeps no class's source, but knows the cell and the line of each of its methods.
    """
    members = vars(code).values() if inspect.isclass(code) else [code]
    inner = (getattr(each, "__func__", getattr(each, "fget", each)) for each in members)
    space = vars(sys.modules["__main__"])
    for function in (inspect.unwrap(each) for each in inner if callable(each)):
        if not isinstance(function, FunctionType) or code.__qualname__ != code.__name__:
            continue
        where = function.__code__
        if function.__module__ == "__main__" and function_node(where):
            space = function.__globals__
        for node in ast.walk(tree_of(where.co_filename)):
            if isinstance(node, _Definition) and node.name == code.__name__:
                first = min(each.lineno for each in (node, *node.decorator_list))
                if first <= where.co_firstlineno <= (node.end_lineno or first):
                    return node, function.__globals__, where.co_flags
    # With no method of its own left, the last of its name is tried. The comparison checks it.
    if inspect.isclass(code) and _is_from_a_cell(code) and code.__qualname__ == code.__name__:
        for node in [node for tree in cell_trees() for node in ast.walk(tree)][::-1]:
            if isinstance(node, ast.ClassDef) and node.name == code.__name__:
                return node, space, 0
    raise NoSource(
        f"that of {code.__qualname__} cannot be found, as happens with a lambda or with code that "
        "is defined inside a function"
    )


def _globals_in(table: symtable.SymbolTable, nested: bool) -> Iterator[str]:
    """With `nested`, also those that are needed only once a function is called."""
    for symbol in table.get_symbols():
        if symbol.is_global() and symbol.is_referenced():
            yield symbol.get_name()
    for child in table.get_children():
        if nested or child.get_type() != "function":
            yield from _globals_in(child, nested)


def _literal(value: Any) -> str | None:
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (list, tuple, dict, bool, int, float, complex, str, bytes, type(None)):
        try:
            if len(text := repr(value)) <= _LONGEST_CONSTANT and ast.literal_eval(text) == value:
                return text
        except (SyntaxError, ValueError):
            pass
    return None


def _module_imports(name: str, module: ModuleType, user: ast.AST) -> Iterator[str]:
    """`scipy.linalg.solve` needs more than `import scipy`."""
    yield f"import {module.__name__}" + f" as {name}" * (name != module.__name__)
    for node in ast.walk(user):
        if isinstance(node, ast.Attribute) and (dotted := ast.unparse(node)).startswith(f"{name}."):
            full = module.__name__ + dotted.removeprefix(name)
            if full in sys.modules:
                yield f"__import__({full!r})"


def _member_import(name: str, value: Any) -> str | None:
    if not (found := _member(name, value)):
        return None
    return f"from {found[0]} import {found[1]}" + f" as {name}" * (name != found[1])


def _member(name: str, value: Any) -> tuple[str, str] | None:
    """The shortest public place that has it, which is the least likely to move, and its name."""
    check_home(value)
    ours = sys.modules.get("airsweep") or sys.modules["sim"]
    members = dict.fromkeys([name, str(getattr(value, "__name__", name))])
    places = [("airsweep", each) for each in members if getattr(ours, each, None) is value]
    homes = str(getattr(value, "__module__", "")).split(".")
    packages = (".".join(homes[:length]) for length in range(1, len(homes) + 1))
    for place in (*packages, "pydantic", "typing"):
        module = sys.modules.get(place) if place != "__main__" else None
        places += ((place, each) for each in members if getattr(module, each, None) is value)
    return places[0] if places else None
