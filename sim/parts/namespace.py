"""The modules of one part: those that it would get in a process of its own.

Python keeps one module of each name, for good. So while a part's code imports, the user's modules
are taken out of `sys.modules`, and each is looked up again. One that comes from the same, unedited
files is shared as usual. Any other runs anew, from the source that is hashed.
"""

import builtins
import contextlib
import functools
import importlib.util
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from sim.errors import InputWarning
from sim.parts import sharing
from sim.parts.finder import Finder, Sources, is_searching, within
from sim.parts.objects import changes_its_imports
from sim.parts.opened import FileWatch, names_a_native_format
from sim.parts.ownership import (
    LOADED_BY_US,
    file_in,
    is_in_own_package,
    is_library_folder,
    resolved,
    spec_of,
)
from sim.parts.reach import with_nested

READ_AT_IMPORT: dict[str, dict[Path, str]] = {}  # by a module's file, which parts may share
_LOCK = threading.RLock()
_ENTERED: list["Namespace"] = []


class _PluginPathEntry(str):
    """A part's folder, left on sys.path for libraries that import by name."""


class _SweepPathEntry(str):
    """A folder of the sweep's `import_path`, which comes first in every process."""


def callers_path() -> list[str]:
    """`sys.path`, absolute and without what parts have added."""
    entries = (entry for entry in sys.path if not isinstance(entry, _PluginPathEntry))
    return [x if isinstance(x, _SweepPathEntry) else str(Path(x).absolute()) for x in entries]


def import_first_from(folders: Sequence[str]) -> None:
    """In place of any earlier sweep's folders."""
    others = [entry for entry in sys.path if not isinstance(entry, _SweepPathEntry)]
    sys.path[:] = [*map(_SweepPathEntry, folders), *others]


def follow_callers_path(path: Sequence[str]) -> None:
    """For another process, which gets the `callers_path` of the first."""
    import_first_from([entry for entry in path if isinstance(entry, _SweepPathEntry)])
    sys.path += [entry for entry in path if entry not in sys.path]


class Namespace:
    def __init__(self, file: Path | None, name: str) -> None:
        self.start = self._callers = [*callers_path(), str(Path.cwd())]
        path = list(self.start)
        if file is None:
            path += (str(entry) for entry in sys.path if isinstance(entry, _PluginPathEntry))
        else:  # first as for a script, but in a package a bare name does not mean a neighbour
            path.insert(-1 if file.with_name("__init__.py").exists() else 0, str(file.parent))
        self.finder = Finder(path, file, name)
        self._in_library = False
        self._shares = not changes_its_imports(file)
        self.hashed: Sources | None = None  # once the part is loaded
        self.imported: list[str] = []  # names
        self.executed: list[str] = []  # files, by an import or in any other way
        self._loaded: set[str] = set()  # those of the files that an import ran
        self._modules: dict[str, ModuleType] = {}
        self._hidden: dict[str, ModuleType] = {}
        self._importlib = ModuleType("importlib")
        vars(self._importlib).update(
            __getattr__=functools.partial(getattr, importlib), import_module=self.import_module
        )

    def import_module(self, name: str, package: str | None = None) -> ModuleType:
        with self._importing(name):
            module = importlib.import_module(name, package)
        self.imported += [module.__name__] if self.hashed is None else []
        return module

    def files_run_by_path(self, since: int = 0) -> set[Path]:
        """As by `spec_from_file_location` or `runpy`."""
        names = {*self.executed[since:]} - self._loaded
        own = (Path(name) for name in names if not is_library_folder(str(Path(name).parent)))
        files = {resolved(file) for file in own if file.is_file()}
        # Libraries may lie anywhere.
        for name, module in list(sys.modules.items()) if files else ():
            if (spec := spec_of(module)) and spec.origin in names and not is_in_own_package(name):
                files -= {file_in(spec)}
        return files

    @contextlib.contextmanager
    def _importing(self, name: str) -> Iterator[None]:
        """What a library imports or runs for itself is not the user's, wherever it lies."""
        with self._entered():
            outer = self._in_library
            self._in_library = not (name.startswith(".") or self.finder.owns(name))
            try:
                yield
            finally:
                self._in_library = outer

    def notice(self, code: CodeType) -> None:
        self.executed += [] if self._in_library else [code.co_filename]

    @contextlib.contextmanager
    def _entered(self) -> Iterator[None]:
        with _LOCK:
            if _ENTERED[-1:] == [self]:
                yield
                return
            if not _ENTERED:
                _watch_what_runs()
                # Code may add to sys.path in a function, just before it imports.
                new = [entry for entry in callers_path() if entry not in self._callers]
                self.finder.path[:0], self._callers = new, [*self._callers, *new]
            outer, hidden = sys.path[:], sharing.take_own_modules()
            self._hidden = hidden if self._shares else {}
            sys.modules.update(self._modules)
            sys.path[:] = self.finder.path
            sys.meta_path.insert(0, self)
            _ENTERED.append(self)
            try:
                yield
            finally:
                sys.meta_path.remove(_ENTERED.pop())
                self._modules = sharing.take_own_modules()
                sharing.put_back(hidden, self._modules if self._shares else {})
                self._leave_path(outer)

    def _follow_path(self) -> None:
        """Take over what the part's code has done to `sys.path`."""
        self.finder.path = [str(Path(entry).absolute()) for entry in sys.path]

    def _leave_path(self, outer: list[str]) -> None:
        self._follow_path()
        sys.path[:] = outer
        for entry in self.finder.path:
            if entry not in self._callers and entry not in sys.path:
                sys.path.append(entry if is_library_folder(entry) else _PluginPathEntry(entry))

    def find_spec(
        self, name: str, folders: Sequence[str] | None, reloaded: ModuleType | None = None
    ) -> ModuleSpec | None:
        if _ENTERED[-1:] != [self] or is_searching():
            return None
        if folders is not None and not is_in_own_package(name):
            return None
        self._follow_path()
        spec = self.finder.find(name) if folders is None else within(name, folders)
        if spec is None:
            return sharing.unlisted(name, self._hidden)
        if not self.finder.owns(name):
            return spec
        file = file_in(spec)
        self.imported += [] if self._in_library else [name]
        if file and self.hashed and name not in self.hashed and not self._in_library:
            warnings.warn(
                f"{file} is not in the run id, so its edits go unnoticed: your code imports it in "
                f"a way that shows only as it runs. Add `import {name}` at the top of your file",
                InputWarning,
                stacklevel=1,
            )
        if not reloaded and (shared := sharing.same_module(spec, self.finder, self._hidden)):
            return shared
        if file and file.suffix == ".py":
            spec.loader = _Loader(self, name, file)
        return spec

    def run(self, module: ModuleType, code: CodeType) -> None:
        # An import inside a function comes later, when another part may hold the name.
        vars(module)["__builtins__"] = {**vars(builtins), "__import__": self._import}
        path, imported, executed = sys.path[:], len(self.imported), len(self.executed)
        self._loaded.add(code.co_filename)
        files, texts = FileWatch(), str([each.co_consts for each in with_nested(code)])
        vars(module.__spec__)[LOADED_BY_US] = True
        with files.watching(), files.watching_calls(names_a_native_format(texts)):
            exec(code, vars(module))
        READ_AT_IMPORT[code.co_filename] = files.files_read()
        self._follow_path()
        sources = self.finder.closure([module.__name__])
        # Sharing it would not repeat its additions to the path, or what it imports by other means.
        added = (entry for entry in sys.path if sys.path.count(entry) > path.count(entry))
        plain = (
            all(map(is_library_folder, added))
            and self.finder.closure(self.imported[imported:]).keys() <= sources.keys()
            and not self.files_run_by_path(executed)
        )
        sharing.remember(module, sources, plain)

    def _import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if (globals or {}).get("__spec__") and not isinstance(globals["__spec__"].loader, _Loader):
            return builtins.__import__(name, globals, locals, fromlist, level)  # reloaded since
        package = globals.get("__package__") if level else None
        full = "." * level + name
        full = importlib.util.resolve_name(full, package) if package else full
        with _LOCK:
            ready = self._is_ready(full, fromlist or ())
            with contextlib.nullcontext() if ready else self._importing(full):
                module = builtins.__import__(name, globals, locals, fromlist, level)
        return self._importlib if module is importlib else module

    def _is_ready(self, name: str, members: Sequence[str]) -> bool:
        """Entering takes a millisecond, which is too long for an import in a hot loop."""
        module = sys.modules.get(name)
        if module is None or not is_in_own_package(name):
            return module is not None
        return module is self._modules.get(name) and all(hasattr(module, m) for m in members)


@functools.cache
def _watch_what_runs() -> None:
    def notice(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec" and _ENTERED and isinstance(arguments[0], CodeType):
            _ENTERED[-1].notice(arguments[0])

    sys.addaudithook(notice)


class _Loader(SourceFileLoader):
    """Has no use for a cached .pyc, which misses an edit made within the same second."""

    def __init__(self, namespace: Namespace, name: str, file: Path) -> None:
        super().__init__(name, str(file))
        self._namespace = namespace

    def exec_module(self, module: ModuleType) -> None:
        text = self._namespace.finder.read(Path(self.path)).decode()
        self._namespace.run(module, compile(text, self.path, "exec", dont_inherit=True))
