"""What a user's part holds outside its `state`, as a digest for each variable.

A change here is no fault, since it may be a cache. It says where to look when results differ, and
that a process which has run the part is no longer as good as new.
"""

import functools
import gc
import hashlib
import io
import pickle
import sys
import warnings
import zlib
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sim.parts.ownership import is_ours
from sim.parts.reach import code_reached_from, variables_of

Memory = dict[str, str]  # by the variable's name, as a message would give it

_MOST_ENTRIES = 2**22  # of a larger array, only a sample is looked at
_MOST_OBJECTS = 100_000
_PYTHONS_OWN = ("__", "_abc")
_CACHE: type = type(functools.cache(int))


def memory_of(target: Any, instance: Any = None) -> Memory:
    """The variables of its classes, modules and functions, and the attributes of `instance`."""
    found: Memory = {}
    once_each = {(name, id(value)): value for name, value in _variables(target, instance)}
    for (name, _), value in once_each.items():
        found[name] = found.get(name, "") + digest(value)  # two modules may share a name
    return found


def changes(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    return sorted(name for name in {*before, *after} if before.get(name) != after.get(name))


def digest(value: Any) -> str:
    """The same for equal content, in any process. Pickle only walks it, and nothing is loaded."""
    content = io.BytesIO()
    walker = _ContentWalker(content)
    walker.fast = True  # or equal texts would differ by whether they are one object
    try:
        with warnings.catch_warnings(action="ignore"):
            walker.dump(value)
    except Exception:  # as for a list that holds itself: what came before it still counts
        pass
    return hashlib.sha256(content.getvalue()).hexdigest()[:16]


def _variables(target: Any, instance: Any) -> Iterator[tuple[str, Any]]:
    for name, value in getattr(instance, "__dict__", {}).items():
        if name != "state" and not (name.startswith("_") and is_ours(type(value))):
            yield f"self.{name}", value
    for code in code_reached_from(target):
        members = vars(code).items()
        held = [(f"{code.__name__}.{k}", x) for k, x in members if not k.startswith(_PYTHONS_OWN)]
        held += variables_of(code) if type(code) is FunctionType else ()
        yield from ((name, x) for name, x in held if not isinstance(x, type | FunctionType))


class _ContentWalker(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._seen: dict[int, Any] = {}

    def reducer_override(self, value: Any) -> Any:
        """Called for all but plain numbers, texts and containers."""
        if value is tuple:
            return NotImplemented
        if len(self._seen) > _MOST_OBJECTS:
            raise pickle.PicklingError
        is_new = id(value) not in self._seen or isinstance(value, np.generic | np.ndarray)
        self._seen[id(value)] = value
        return tuple, (type(value).__name__, _content(value) if is_new else None)


def _content(value: Any) -> Any:
    torch = sys.modules.get("torch")
    if isinstance(value, type | ModuleType | BuiltinFunctionType):
        return value.__name__
    if isinstance(value, FrameType | np.memmap) or is_ours(type(value)):
        return None
    if isinstance(value, FunctionType):
        return value.__name__, value.__closure__, value.__defaults__, vars(value)
    if torch and isinstance(value, torch.Tensor):
        return value.detach().cpu().to(torch.promote_types(value.dtype, torch.float32)).numpy()
    if isinstance(value, np.generic | np.ndarray) and not value.dtype.hasobject:
        step = 1 + value.size // _MOST_ENTRIES
        entries = value.flat[::step] if step > 1 else value
        return value.dtype.str, value.shape, zlib.crc32(entries.tobytes())
    try:
        if not isinstance(value, _CACHE):
            pieces = value.__reduce_ex__(4)
            return [
                list(x) if n > 2 and isinstance(x, Iterator) else x for n, x in enumerate(pieces)
            ]
    except Exception:
        pass
    return gc.get_referents(value)  # the variables of a generator, or the entries of a cache
