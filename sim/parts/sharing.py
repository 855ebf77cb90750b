"""When a module that is already loaded may serve another part, and who keeps its name."""

import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

from sim.parts.finder import Finder, Sources
from sim.parts.ownership import LOADED_BY_US, file_in, is_own, spec_of

Modules = dict[str, ModuleType]
# Notes on a module's spec, which `importlib.reload` replaces.
_SOURCES, _SEEN = "airsweep_sources", "airsweep_seen"


def take_own_modules() -> Modules:
    """Remove the user's modules from `sys.modules`, and return them."""
    loaded = dict(sys.modules)
    tops = {name for name in loaded if "." not in name and is_own(spec_of(loaded[name]))}
    tops -= {"__main__", "__mp_main__"}
    return {name: sys.modules.pop(name) for name in loaded if _top(name) in tops}


def put_back(before: Modules, after: Modules) -> None:
    """Where two modules share a name, the caller's own stays, and otherwise the newer."""
    now = sys.modules | after
    clashes = {name for name, module in before.items() if now.get(name, module) is not module}
    kept = {name for name in clashes if not _notes(before[name]).get(LOADED_BY_US)}
    sys.modules.update({n: m for n, m in before.items() if _top(n) not in clashes - kept})
    sys.modules.update({n: m for n, m in after.items() if _top(n) not in kept and n not in kept})


def remember(module: ModuleType, sources: Sources, shareable: bool) -> None:
    """Note what a module that we have loaded was made from."""
    seen = sources.get(module.__name__)
    _notes(module).update({_SOURCES: shareable and sources, _SEEN: seen})


def same_module(spec: ModuleSpec, finder: Finder, loaded: Modules) -> ModuleSpec | None:
    """A spec that gives the loaded module, if loading it anew would give the same."""
    old = spec_of(loaded.get(spec.name))
    if old is None or _place(old) != _place(spec):
        return None
    # A package holds on to the submodules that have been imported from it.
    family = [name for name in loaded if f"{name}.".startswith(f"{spec.name}.")]
    if all(_is_current(name, finder, loaded) for name in family):
        return ModuleSpec(spec.name, _Lender(loaded[spec.name]))
    return None


def unlisted(name: str, loaded: Modules) -> ModuleSpec | None:
    """For a module of the caller's that is in none of the folders on the path."""
    if name in loaded and not _notes(loaded[name]).get(LOADED_BY_US):
        return ModuleSpec(name, _Lender(loaded[name]))
    return None


def edited(sources: Sources) -> list[str]:
    """The loaded modules whose files have changed since they were first asked about."""
    return [
        name
        for name, found in sources.items()
        if _notes(sys.modules.get(name)).setdefault(_SEEN, found) != found
    ]


def _is_current(name: str, finder: Finder, loaded: Modules) -> bool:
    notes, sources = _notes(loaded[name]), finder.closure([name])
    if _SOURCES not in notes and all(
        _is_unedited(loaded[each], file) for each, (file, _) in sources.items() if each in loaded
    ):
        notes[_SOURCES] = sources
    return notes.get(_SOURCES) == sources


def _is_unedited(module: ModuleType, file: Path) -> bool:
    """Python notes no time of import, but it was after the process began, and left a .pyc."""
    import psutil

    spec = spec_of(module)
    if spec is None or file_in(spec) != file:
        return False
    if file.suffix != ".py":  # compiled code cannot be loaded twice
        return True
    times = [psutil.Process().create_time()]
    if spec.cached and Path(spec.cached).exists():
        times.append(Path(spec.cached).stat().st_mtime)
    return file.stat().st_ctime < max(times)


def _place(spec: ModuleSpec) -> object:
    return file_in(spec) or list(spec.submodule_search_locations or ())


def _notes(module: object) -> dict[str, object]:
    return vars(spec) if (spec := spec_of(module)) else {}


def _top(name: str) -> str:
    return name.partition(".")[0]


class _Lender(Loader):
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = self._module  # an import returns what it finds there
