"""How a live class or function differs from the one that a fresh run of its source gives.

Both are walked side by side, through all that their code can reach. A library's objects are
the same in both, so the walk ends there.
"""

import ast
import dis
import functools
import importlib.util
import inspect
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pipeline.python.syntax import FunctionNode, function_node
from sim.parts.in_memory import as_numpy, is_array, is_of
from sim.parts.reach import with_nested

MISSING: Any = object()
_PLAIN = (bool, int, float, complex, str, bytes, range, type(None))
_WRAPPERS: dict[type, tuple[str, ...]] = {
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset", "fdel"),
    MethodType: ("__func__", "__self__"),
    functools.cached_property: ("func",),
    functools.partial: ("func", "args", "keywords"),
    functools.partialmethod: ("func", "args", "keywords"),
}
_OF_A_NETWORK = ("_parameters", "_buffers", "_modules")


@dataclass(frozen=True)
class ValuePath:
    """Where a value is, in a module of the user's, or in the cells if `module` is empty."""

    module: str
    path: str = ""  # as Python would write it
    name: str = ""  # by which code knows it
    holder: str = ""  # the name of the object that it is in

    def __str__(self) -> str:
        return ".".join(filter(None, (self.module, self.path)))

    def attribute(self, key: str, name: str | None = None) -> "ValuePath":
        return ValuePath(self.module, f"{self.path}.{key}".lstrip("."), name or key, self.name)

    def within(self, form: str) -> "ValuePath":
        return ValuePath(self.module, form.replace("@", self.path, 1), self.name, self.holder)


@dataclass(frozen=True)
class Change:
    place: ValuePath
    live: Any  # either may be MISSING
    fresh: Any
    owner: Any  # the live object that has it


class Differences:
    """Run it while `sys.modules` has the fresh modules. `modules` are the user's live ones."""

    def __init__(
        self, live: Any, fresh: Any, at: ValuePath, modules: Mapping[str, ModuleType]
    ) -> None:
        self.changes: list[Change] = []
        self.functions: list[FunctionNode] = []  # all that were reached
        self.mentioned: set[str] = set()  # the names in those
        self._modules = modules
        self._seen: dict[tuple[int, int], tuple[bool, Any, Any]] = {}
        self._unread: dict[ValuePath, tuple[ModuleType, ModuleType]] = {}
        self._compared: set[ValuePath] = set()
        self._slot(at, live, fresh, None)
        # What no code names cannot matter, and each name may lead to more code.
        while ready := [at for at in self._unread if at.name in self.mentioned]:
            for at in ready:
                owner, other = self._unread.pop(at)
                self._variable(at, vars(owner), vars(other))

    def is_own(self, code: Any) -> bool:
        return code.__module__ == "__main__" or code.__module__ in self._modules

    def _slot(self, at: ValuePath, live: Any, fresh: Any, owner: Any) -> None:
        """For what can be assigned to."""
        if not self._same(live, fresh, at):
            self.changes.append(Change(at, live, fresh, owner))

    def _variable(self, at: ValuePath, live: Mapping[str, Any], fresh: Mapping[str, Any]) -> None:
        if at in self._compared:
            return
        self._compared.add(at)
        one, other = live.get(at.name, MISSING), fresh.get(at.name, MISSING)
        # What a cell has imported is changed in its own module.
        if not at.module and (home := getattr(other, "__module__", None)) in self._modules:
            names = (k for k, v in vars(sys.modules[str(home)]).items() if v is other)
            at = next((ValuePath(str(home), name, name) for name in names), at)
        self._slot(at, one, other, None)

    def _same(self, live: Any, fresh: Any, at: ValuePath) -> bool:
        """Whether `fresh` can stand for `live`, once the changes found within it are made."""
        if live is fresh or live is MISSING or fresh is MISSING:
            return live is fresh
        live, fresh = (x.item() if isinstance(x, np.generic) else x for x in (live, fresh))
        if type(live) in _PLAIN:
            return type(live) is type(fresh) and repr(live) == repr(fresh)
        if (pair := (id(live), id(fresh))) not in self._seen:
            self._seen[pair] = True, live, fresh  # for circles, and so that no id is used again
            known = len(self.changes)
            if not self._same_object(live, fresh, at):
                self._seen[pair] = False, live, fresh
                # It is replaced whole. What is changed within it shows in the next comparison.
                self.changes[known:] = [
                    each for each in self.changes[known:] if at.path not in each.place.path
                ]
        return self._seen[pair][0]

    def _same_object(self, live: Any, fresh: Any, at: ValuePath) -> bool:
        if is_array(live) and is_array(fresh):
            return _same_array(live, fresh)
        if not self._same(type(live), type(fresh), at.within("type(@)")):
            return False
        if isinstance(live, ModuleType):
            return self._same_module(live, fresh)
        if isinstance(live, type):
            return self._same_class(live, fresh, at)
        if isinstance(live, FunctionType):
            return self._same_function(live, fresh, at)
        if isinstance(live, set | frozenset):
            return live == fresh or sorted(map(repr, live)) == sorted(map(repr, fresh))
        if isinstance(live, dict):
            keys = self._same(list(live), list(fresh), at.within("list(@)"))
            return keys and self._same(
                list(live.values()), list(fresh.values()), at.within("list(@.values())")
            )
        if isinstance(live, list | tuple | deque):
            return len(live) == len(fresh) and all(
                self._same(*pair, at.within(f"@[{i}]"))
                for i, pair in enumerate(zip(live, fresh, strict=True))
            )
        return self._same_instance(live, fresh, at)

    def _same_module(self, live: ModuleType, fresh: ModuleType) -> bool:
        for name in sorted(vars(live).keys() | vars(fresh).keys()):
            if not name.startswith("__"):
                self._unread[ValuePath(fresh.__name__, name, name)] = live, fresh
        return live.__name__ == fresh.__name__

    def _same_class(self, live: type, fresh: type, at: ValuePath) -> bool:
        if live.__qualname__ != fresh.__qualname__ or not _same_home(live, fresh):
            return False
        if fresh.__module__ != "__main__" and _is_at_home(fresh):
            at = ValuePath(fresh.__module__, fresh.__name__, fresh.__name__)
        bases = ValuePath(at.module, f"{at.path}.__bases__", "__bases__")
        self._slot(bases, live.__bases__, fresh.__bases__, live)
        for key in sorted(vars(live).keys() | vars(fresh).keys()):
            pair = vars(live).get(key, MISSING), vars(fresh).get(key, MISSING)
            # Python and libraries keep notes under such names.
            is_note = key.startswith(("__", "_abc_")) and not any(map(_is_method, pair))
            is_note |= key.startswith("__annotate")
            raw = at.attribute(key)
            if type(pair[1]) in _WRAPPERS:  # as an attribute, it would be bound
                raw = ValuePath(at.module, f"vars({at.path})[{key!r}]", key, at.name)
            if not (is_note or self._same(*pair, raw)):
                self.changes.append(Change(at.attribute(key), *pair, live))
        return True

    def _same_function(self, live: FunctionType, fresh: FunctionType, at: ValuePath) -> bool:
        if not (_same_home(live, fresh) and _same_code(live.__code__, fresh.__code__)):
            return False
        for key in ("__defaults__", "__kwdefaults__"):
            self._defaults(at.attribute(key), live, fresh)
        keys = [*vars(live), *vars(fresh)]
        if live.__globals__ is fresh.__globals__:  # a library's wrapper
            keys = [key for key in keys if key == "__wrapped__" or not key.startswith("_")]
        self._attributes(live, fresh, at, keys)
        cells = zip(live.__closure__ or (), fresh.__closure__ or (), strict=False)
        for i, (name, pair) in enumerate(zip(live.__code__.co_freevars, cells, strict=False)):
            with suppress(ValueError):  # not yet assigned
                inside = at.attribute(f"__closure__[{i}].cell_contents", name)
                self._slot(inside, pair[0].cell_contents, pair[1].cell_contents, live)
        if node := function_node(fresh.__code__):
            self.functions.append(node)
        if live.__globals__ is not fresh.__globals__:
            self._follow_names(live, fresh, node)
        return True

    def _defaults(self, at: ValuePath, live: FunctionType, fresh: FunctionType) -> None:
        """A default may be a cache, which the code knows by its argument's name."""
        pair = getattr(live, at.name), getattr(fresh, at.name)
        if at.name == "__kwdefaults__" and all(pair) and pair[0].keys() == pair[1].keys():
            for key in pair[0]:
                inside = ValuePath(at.module, f"{at.path}[{key!r}]", key)
                self._slot(inside, pair[0][key], pair[1][key], live)
            return
        names = fresh.__code__.co_varnames[: fresh.__code__.co_argcount][::-1]
        by_name = zip(names, *((each or ())[::-1] for each in pair), strict=False)
        if at.name == "__defaults__" and len(pair[0] or ()) == len(pair[1] or ()):
            for i, (name, one, other) in enumerate(by_name, 1):
                if not self._same(one, other, ValuePath(at.module, f"{at.path}[-{i}]", name)):
                    self.changes.append(Change(ValuePath(at.module, at.path, name), *pair, live))
        else:
            self._slot(at, *pair, live)

    def _follow_names(
        self, live: FunctionType, fresh: FunctionType, node: FunctionNode | None
    ) -> None:
        home = fresh.__globals__.get("__name__", "__main__")
        steps = [step for code in with_nested(live.__code__) for step in dis.get_instructions(code)]
        self.mentioned |= {step.argval for step in steps if isinstance(step.argval, str)}
        for step in steps:
            if step.opname not in ("LOAD_GLOBAL", "LOAD_NAME") or step.argval.startswith("__"):
                continue
            name, value = step.argval, live.__globals__.get(step.argval)
            if name != "open" or not hasattr(value, "__wrapped__"):  # IPython wraps it
                at = ValuePath("" if home == "__main__" else home, name, name)
                if step.opname == "LOAD_GLOBAL" or name in fresh.__globals__:
                    self._variable(at, live.__globals__, fresh.__globals__)
        for name in _imported(node, fresh.__globals__.get("__package__")):
            if name in self._modules:
                self._same(self._modules[name], importlib.import_module(name), ValuePath(name))
        # Such code may ask for any name.
        if {"getattr", "vars"} & {*live.__code__.co_names}:
            named = [live.__globals__.get(name) for name in live.__code__.co_names]
            for module in (each for each in named if isinstance(each, ModuleType)):
                self.mentioned |= {*vars(module)} if module.__name__ in self._modules else set()

    def _same_instance(self, live: Any, fresh: Any, at: ValuePath) -> bool:
        keys = [*getattr(live, "__dict__", ()), *getattr(fresh, "__dict__", ())]
        if self.is_own(type(live)) and not is_of(live, "torch.nn", "Module"):
            slots = [k for k, v in vars(type(live)).items() if inspect.ismemberdescriptor(v)]
            self._attributes(live, fresh, at, [*keys, *slots])
            return True
        if parts := _WRAPPERS.get(type(live), ("__wrapped__",) * ("__wrapped__" in keys)):
            return all(
                self._same(getattr(live, key), getattr(fresh, key, MISSING), at.within(f"@.{key}"))
                for key in parts
            )
        if isinstance(live, np.random.Generator):  # its seed, since each draw changes its state
            live, fresh = (getattr(x.bit_generator.seed_seq, "entropy", 0) for x in (live, fresh))
            return self._same(live, fresh, at)
        # A library's private attributes are mostly caches.
        public = [k for k in keys if k in _OF_A_NETWORK or not (k[:1] == "_" or k == "training")]
        # As a decorator, `torch.autocast` notes in itself what it must restore.
        enter = getattr(getattr(type(live), "__enter__", None), "__code__", None)
        self.functions += filter(None, [enter and function_node(enter)])
        if public:
            self._attributes(live, fresh, at, public)
            return True
        try:  # what a copy would be made from
            live, fresh = (each.__reduce_ex__(4) for each in (live, fresh))
        except Exception:  # a lock or an open file
            return getattr(live, "__name__", None) == getattr(fresh, "__name__", None)
        known = len(self.changes)
        return self._same(live[:3], fresh[:3], at) and len(self.changes) == known

    def _attributes(self, live: Any, fresh: Any, at: ValuePath, keys: list[str]) -> None:
        for key in sorted({*keys}):
            is_cache = isinstance(getattr(type(live), key, None), functools.cached_property)
            if key == "__wrapped__" or not (key.startswith("__") or is_cache):
                one, other = getattr(live, key, MISSING), getattr(fresh, key, MISSING)
                self._slot(at.attribute(key), one, other, live)


def _is_method(value: Any) -> bool:
    return (callable(value) and not inspect.isclass(value)) or type(value) in _WRAPPERS


def _is_at_home(code: Any) -> bool:
    return getattr(sys.modules.get(code.__module__), code.__qualname__, None) is code


def _same_home(live: Any, fresh: Any) -> bool:
    return fresh.__module__ in (live.__module__, "__main__")


def _same_array(live: Any, fresh: Any) -> bool:
    if is_of(live, "pandas", "DataFrame", "Series"):
        return bool(live.equals(fresh))
    forms = [(x.dtype, x.shape, getattr(x, "requires_grad", None)) for x in (live, fresh)]
    if repr(forms[0]) != repr(forms[1]):
        return False
    try:
        return as_numpy(live).tobytes() == as_numpy(fresh).tobytes()
    except ValueError:
        return repr(live.tolist()) == repr(fresh.tolist())


def _same_code(live: CodeType, fresh: CodeType) -> bool:
    """By their source, since the bytecode depends on its layout and on the rest of its cell."""
    if live == fresh:
        return True
    one, other = function_node(live), function_node(fresh)
    if not (one and other):
        return False
    # Defaults are compared as values. The numbers show most edits of a script since it started.
    forms = [
        (inspect.getargs(code), code.co_kwonlyargcount, _body(node), _numbers(code))
        for code, node in ((live, one), (fresh, other))
    ]
    return forms[0] == forms[1]


def _body(node: FunctionNode) -> list[str]:
    return [*map(ast.dump, node.body if isinstance(node.body, list) else [node.body])]


def _numbers(code: CodeType) -> set[float]:
    functions = (each for each in with_nested(code) if each.co_flags & inspect.CO_OPTIMIZED)
    return {x for each in functions for x in each.co_consts if type(x) in (int, float) and x == x}


def _imported(function: FunctionNode | None, package: str | None) -> Iterator[str]:
    for node in ast.walk(function) if function else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            yield (
                name := importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            )
            yield from (f"{name}.{alias.name}" for alias in node.names)
