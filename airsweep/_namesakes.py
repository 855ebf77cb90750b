"""A user's own `sim.py` or `pipeline.py`, beside our package of that name.

Python has one module for each name, and our code needs ours there. So ours answers the user's code
with whatever the user's file defines. That file runs only once one of its names is asked for, since
it may have nothing to do with the script. Two packages cannot share a name in this way.
"""

import ast
import builtins
import functools
import importlib.util
import symtable
import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_GET_OURS = ("airsweep", "pipeline", "sim", "importlib", "_frozen_importlib")
_LOADED: dict[str, ModuleType] = {}  # the user's


def share_name(ours: ModuleType, imported: ModuleType | None) -> None:
    """`imported` is the user's module, if that had the name first."""
    name = ours.__name__
    if imported and (hasattr(imported, "__path__") or not hasattr(imported, "__file__")):
        raise _clash(name, getattr(imported, "__file__", None) or imported)
    if imported:
        _LOADED[name] = imported
    if type(ours) is not _SharedName:
        ours.__class__ = _SharedName
        if (file := _own_file(name)) and file.stem == "__init__":
            builtins.__import__ = functools.partial(_import, builtins.__import__, file)


class _SharedName(ModuleType):
    def __getattribute__(self, key: str) -> Any:
        if key == "__all__" or not key.startswith("__"):
            name, caller = self.__name__, sys._getframe(1).f_globals
            if own := _own_module(name, key, caller):
                if key != "__all__":
                    return getattr(own, key)
                public = [each for each in vars(own) if not each.startswith("_")]
                return [*vars(self).get(key, ()), *getattr(own, key, public)]
        return super().__getattribute__(key)

    def __setattr__(self, key: str, value: Any) -> None:
        name = self.__name__
        if key == "__spec__" and (file := _own_file(name)):  # a reload would run it in our module
            raise _clash(name, file)
        if not key.startswith("__") and (own := _own_module(name, key, sys._getframe(1).f_globals)):
            setattr(own, key, value)
        else:
            super().__setattr__(key, value)


def _own_module(name: str, key: str, caller: Mapping[str, Any]) -> ModuleType | None:
    """The user's module, if that is where the caller means to find `key`."""
    if _gets_ours(caller):
        return None
    if own := _LOADED.get(name):
        return own if key == "__all__" or hasattr(own, key) else None
    if not (file := _own_file(name)):
        return None
    names = {*_names_in(file)}
    if not (key in names or (names and key == "__all__" and not _is_a_library(caller))):
        return None
    if file.stem == "__init__":
        raise _clash(name, file)
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    own = _LOADED[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(own)
    except BaseException:
        del _LOADED[name]
        raise
    return own


def _import(
    usual: Any,
    file: Path,
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> Any:
    """`from sim.data import x` asks the module `sim` for nothing, so only this can see it."""
    top, *inner = name.split(".")
    is_ours = level or _gets_ours(globals or {"__name__": "importlib"})
    if top == file.parent.name and inner and not is_ours and inner[0] in _names_in(file):
        raise _clash(top, file)
    return usual(name, globals, locals, fromlist, level)


def _gets_ours(caller: Mapping[str, Any]) -> bool:
    """Our code, and a part's, whose imports `sim/parts/clashes.py` checks."""
    scope = caller.get("__builtins__")
    importer = scope.get("__import__") if isinstance(scope, dict) else None
    names = caller.get("__package__") or caller.get("__name__"), getattr(importer, "__module__", "")
    return any(str(name).partition(".")[0] in _GET_OURS for name in names)


def _is_a_library(caller: Mapping[str, Any]) -> bool:
    """Some look through all modules for a name."""
    top = str(caller.get("__name__")).partition(".")[0]
    return top in sys.stdlib_module_names or "-packages" in str(caller.get("__file__"))


def _own_file(name: str) -> Path | None:
    """What `import name` would run without us, unless that is the script or a copy of ours."""
    spec = PathFinder.find_spec(name)
    if not (spec and spec.origin and spec.origin.endswith(".py")):
        return None
    file = Path(spec.origin).absolute()
    script = Path(getattr(sys.modules.get("__main__"), "__file__", None) or "").absolute()
    is_a_copy = file.stem == "__init__" and (file.parents[1] / "airsweep" / "_entry.py").is_file()
    return None if is_a_copy or file.resolve() == script.resolve() else file


def _names_in(file: Path, depth: int = 3) -> Iterator[str]:
    """Those that it defines or imports, except from us, and a package's modules."""
    if file.stem == "__init__":
        yield from (each.stem for each in file.parent.iterdir())
    try:
        text = importlib.util.decode_source(file.read_bytes())
        symbols = symtable.symtable(text, str(file), "exec").get_symbols()
    except (OSError, SyntaxError, ValueError):
        return
    from_us = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module in ("airsweep", "sim"):
            from_us |= {alias.name for alias in node.names if not alias.asname}
        elif isinstance(node, ast.ImportFrom) and node.names[0].name == "*" and depth:
            yield from _names_in(
                file.parent / f"{str(node.module).replace('.', '/')}.py", depth - 1
            )
    for symbol in symbols:
        if symbol.is_assigned() or (symbol.is_imported() and symbol.get_name() not in from_us):
            yield symbol.get_name()


def _clash(name: str, own: object) -> ImportError:
    place = own.parent if isinstance(own, Path) and own.stem == "__init__" else own
    return ImportError(f"the name {name} is taken by airsweep: rename {place}, and start again")
