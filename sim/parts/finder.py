"""Which files a part's imports lead to. Nothing here runs the user's code."""

import functools
import importlib.util
import pkgutil
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from sim.parts import source
from sim.parts.ownership import file_in, is_own, spec_of

Sources = dict[str, tuple[Path, bytes]]  # by the module's name
_SEARCHING: list[str] = []


class Finder:
    """Reads each file once, so that what is hashed is what runs, whatever is edited meanwhile."""

    def __init__(self, path: list[str], file: Path | None, name: str) -> None:
        """The part is the module `name`. If that is a loose `file`, its folder is in `path`."""
        self.path, self.file, self.name = path, file, name
        self._contents: dict[Path, bytes] = {}

    def read(self, file: Path) -> bytes:
        if file not in self._contents:
            self._contents[file] = source.read(file)
        return self._contents[file]

    def find(self, name: str) -> ModuleSpec | None:
        package, _, last = name.rpartition(".")
        if package:
            parent = self.find(package)
            return within(name, (parent and parent.submodule_search_locations) or [])
        if self.file and name == self.name:
            return importlib.util.spec_from_file_location(name, self.file)
        loaded = spec_of(sys.modules.get(name))
        if name in sys.modules and not is_own(loaded):
            return loaded
        others = list(self.path)
        if self.file and str(self.file.parent) in others:
            others.remove(str(self.file.parent))
        # A neighbour comes before the user's other code, but must not replace a library.
        spec = _anywhere(last, others)
        return spec if spec and spec.origin and not is_own(spec) else _anywhere(last, self.path)

    def owns(self, name: str) -> bool:
        top = name.partition(".")[0]
        return bool(self.file and top == self.name) or is_own(self.find(top))

    def closure(self, names: Iterable[str]) -> Sources:
        """These modules and their packages, and every one of the user's that they may import."""
        found: Sources = {}
        waiting = [outer for name in names for outer in _with_packages(name.split("."))]
        seen, owns = set(waiting), functools.cache(self.owns)
        while waiting:
            name = waiting.pop()
            spec = self.find(name) if owns(name.partition(".")[0]) else None
            if not (spec and (file := file_in(spec))):
                continue
            found[name] = file, self.read(file)
            new = {*self._imported(spec, file)} - seen
            waiting += new
            seen |= new
        return found

    def _imported(self, spec: ModuleSpec, file: Path) -> Iterator[str]:
        package = tuple(filter(None, (spec.parent or "").split(".")))
        for path, runs in source.imports(self.read(file), package):
            if runs:
                yield from _with_packages(path)
            if runs and path[-1] in ("*", source.ANY) and path[1:] and self.owns(path[0]):
                yield from self._submodules(".".join(path[:-1]), starred=path[-1] == "*")

    def _submodules(self, package: str, starred: bool) -> Iterator[str]:
        """A star takes those in `__all__`."""
        spec = self.find(package)
        found = pkgutil.iter_modules((spec and spec.submodule_search_locations) or [])
        listed = source.exported(self.read(init)) if (init := file_in(spec)) else []
        return (f"{package}.{each.name}" for each in found if each.name in listed or not starred)


def within(name: str, folders: Iterable[str]) -> ModuleSpec | None:
    """The module's spec, if it is in one of `folders`. Its package need not be imported."""
    found = PathFinder.find_spec(name.rpartition(".")[2], list(folders))
    if found is None:
        return None
    if found.origin:
        return importlib.util.spec_from_file_location(name, found.origin) or found
    spec = ModuleSpec(name, None, is_package=True)
    # As a plain list: Python's own would follow sys.path into another part's folders.
    spec.submodule_search_locations = list(found.submodule_search_locations or ())
    return spec


def is_searching() -> bool:
    """Whether Python's finders are being asked by us, which some answer by asking all others."""
    return bool(_SEARCHING)


def _anywhere(name: str, path: list[str]) -> ModuleSpec | None:
    """A folder with no __init__.py counts last, even after what `pip install -e` has hooked in."""
    folders = None
    _SEARCHING.append(name)
    try:
        for finder in [each for each in sys.meta_path if hasattr(each, "find_spec")]:
            spec = within(name, path) if finder is PathFinder else finder.find_spec(name, None)
            if spec and (spec.origin or finder is not PathFinder):
                return spec
            folders = folders or spec
    finally:
        _SEARCHING.pop()
    return folders


def _with_packages(path: Iterable[str]) -> list[str]:
    parts = list(path)
    return [".".join(parts[:length]) for length in range(1, len(parts) + 1)]
