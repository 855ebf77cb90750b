"""Which names a part's code mentions, found by following its compiled functions.

A whole file would be too much: another part in it may read what this one does not, and this one's
runs would then change their ids for nothing.
"""

import dis
import functools
import itertools
from collections.abc import Collection, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from sim.parts.ownership import OURS, is_library_folder

_LONGEST_TABLE = 200  # a longer list or dict holds data, not functions


def mentioned_by(target: Any, options: Collection[str]) -> frozenset[str]:
    """The x of `anything.x` and of "x", in the target and in all the user's code that it uses.

    `self.x` does not count, and nor does the text "x" if the part has an option of that name.
    """
    package = str(getattr(getattr(target, "func", target), "__module__", "")).partition(".")[0]
    found: set[str] = set()
    seen, waiting = {id(target): target}, [target]
    while waiting:
        each = waiting.pop()
        inner = list(_members(each))
        if type(each) is FunctionType and _is_the_users(each, package):
            codes = list(_with_nested(each.__code__))
            found.update(name for code in codes for name in _mentions(code, options))
            inner += _used_by(each, {name for code in codes for name in code.co_names})
        for member in inner:
            if id(member) not in seen:
                seen[id(member)] = member
                waiting.append(member)
    return frozenset(found)


def _is_the_users(function: FunctionType, package: str) -> bool:
    """A part that is itself installed has the rest of its package as its own."""
    top = str(function.__globals__.get("__name__")).partition(".")[0]
    return top not in OURS and (
        top == package or not is_library_folder(function.__code__.co_filename)
    )


def _members(holder: Any) -> Iterator[Any]:
    """The code that an object wraps or holds. Its type decides, so that no lazy object wakes."""
    kind = type(holder)
    if issubclass(kind, type):
        yield from (member for base in holder.__mro__ for member in vars(base).values())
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


def _used_by(function: FunctionType, names: set[str]) -> Iterator[Any]:
    """Its closure, its defaults, and what its names mean in its own module or one that it names."""
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    yield function.__defaults__
    yield function.__kwdefaults__
    scopes = [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if type(value) is not ModuleType:
                yield value
            elif not any(vars(value) is each for each in scopes):
                scopes.append(vars(value))


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _mentions(code: CodeType, options: Collection[str]) -> Iterator[str]:
    steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for before, step in itertools.pairwise(steps):
        # From Python 3.13, one step may load two variables.
        owner = before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)
        is_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD") and owner != ("self",)
        is_text = step.opname == "LOAD_CONST" and isinstance(step.argval, str)
        if is_attribute or (is_text and step.argval not in options):
            yield step.argval
