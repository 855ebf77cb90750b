"""The user's code that a part can reach, found by following its compiled functions.

A whole file would be too much: another part in it may do what this one does not.
"""

import functools
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from sim.parts.ownership import OURS, is_library_folder, is_own, spec_of

_LONGEST_TABLE = 200  # a longer list or dict holds data, not functions


def code_reached_from(target: Any, apart_from: Iterable[Any] = ()) -> Iterator[FunctionType | type]:
    """The user's functions and classes that `target` is, holds or names, however indirectly."""
    package = _top(getattr(getattr(target, "func", target), "__module__", ""))
    seen, waiting = {id(each): each for each in (target, *apart_from)}, [target]
    while waiting:
        each = waiting.pop()
        inner = list(_members(each))
        if _is_the_users(each, package):
            yield each
            if type(each) is FunctionType:
                inner += (value for _, value in variables_of(each))
        for member in inner:
            if id(member) not in seen:
                seen[id(member)] = member
                waiting.append(member)


def variables_of(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Its closure, its defaults, and what its names mean in its own module or one that it names."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    yield f"a default argument of {function.__name__}", function.__defaults__
    yield f"a default option of {function.__name__}", function.__kwdefaults__
    names = sorted({name for code in with_nested(function.__code__) for name in code.co_names})
    scopes, package = [function.__globals__], _top(function.__globals__.get("__name__"))
    for scope in scopes:
        for name in filter(scope.__contains__, names):
            if type(value := scope[name]) is not ModuleType:
                yield name, value
            elif not any(vars(value) is each for each in scopes):
                is_a_library = spec_of(value) and not _is_in_own_package(value.__name__, package)
                scopes += [] if is_a_library else [vars(value)]


def with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_nested(constant)


def _is_the_users(code: Any, package: str) -> bool:
    if type(code) is FunctionType:
        top = _top(code.__globals__.get("__name__"))
        is_installed = is_library_folder(code.__code__.co_filename)
        return top not in OURS and (top == package or not is_installed)
    return issubclass(type(code), type) and _is_in_own_package(code.__module__, package)


def _is_in_own_package(module_name: object, package: str) -> bool:
    """A part that is itself installed has the rest of its `package` as its own."""
    top = _top(module_name)
    return top not in OURS and (top == package or is_own(spec_of(sys.modules.get(top))))


def _top(module_name: object) -> str:
    return str(module_name).partition(".")[0]


def _members(holder: Any) -> Iterator[Any]:
    """The code that an object wraps or holds. Its type decides, so that no lazy object wakes."""
    kind = type(holder)
    if issubclass(kind, type):
        yield from holder.__mro__
        yield from vars(holder).values()
    elif kind in (staticmethod, classmethod, MethodType):
        yield holder.__func__
    elif kind in (functools.partial, functools.cached_property):
        yield holder.func
    elif kind is property:
        yield holder.fget
    elif kind in (dict, list, tuple) and len(holder) <= _LONGEST_TABLE:
        yield from holder.values() if kind is dict else holder
    elif kind is FunctionType or kind.__module__ == "functools":
        yield getattr(holder, "__wrapped__", None)
    else:
        yield kind
