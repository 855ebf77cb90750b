"""Source that gives a worker the very class or function that the caller has.

The source is run, with the user's modules imported anew, and its result is compared with the live
object. Each difference becomes an assignment at its end, and then it is run and compared again.
"""

import contextlib
import io
import secrets
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from pipeline.python.afterwards import Causes
from pipeline.python.cells import CellModule, NoSource
from pipeline.python.likeness import Change, Differences
from pipeline.store.files import replace_with, writing
from sim.errors import InputError, InputWarning
from sim.global_generators import GlobalGenerators
from sim.parts import sharing
from sim.parts.finder import Finder
from sim.parts.in_memory import ArrayFile, is_array
from sim.parts.namespace import callers_path
from sim.parts.ownership import spec_of


def store(content: ArrayFile, folder: Path) -> Path:
    if not (file := folder / content.name).is_file():
        with writing(file):
            folder.mkdir(parents=True, exist_ok=True)
        replace_with(content.write, file)
    return file


def faithful_source(code: Any, folder: Path, is_imported: bool = False) -> str | None:
    """For a file in a subfolder of `folder`, where its arrays go. None if an import will do.

    Raises NoSource, or an InputError that names a change that cannot go along.
    """
    module = CellModule(code, is_imported)
    made: set[str] = set()
    while True:
        for content in module.arrays:
            store(content, folder)
        try:
            changes = {str(each.place): each for each in _changes(code, module, folder)}
        except (Exception, SystemExit) as error:
            if made:
                problem = (
                    f"the changes to {', '.join(sorted(made))} cannot be sent to the workers: "
                    f"{error!r}"
                )
                raise NoSource(problem) from error
            # Some code can be defined only once in a process.
            _warn(
                f"{code.__name__} runs as it is written, without any later change to it: defining "
                f"it again, to compare the two, raised {error!r}"
            )
            changes = {}
        if not changes:
            return module.text() if made or not is_imported else None
        for name, change in sorted(changes.items()):
            if name in made or change.place == module.place or name.endswith(".__bases__"):
                raise _refusal(change, "is not what its definition now gives")
            try:
                module.assign(change)
            except NoSource as error:
                raise _refusal(change, f"differs from its definition, and {error}") from None
            made.add(name)


def _refusal(change: Change, problem: str) -> InputError:
    at = change.place
    again = f"import {at.module} anew" if at.module else "run its cell again"
    name = f"{at} ({at.name})" if at.name not in at.path else at
    return InputError(
        f"{name} {problem}. The workers would get other code than you have: write the change "
        f"into the definition, and {again}"
    )


def _changes(code: Any, module: CellModule, folder: Path) -> list[Change]:
    """Those that the user has made."""
    with _afresh(module, folder) as (fresh, live_modules):
        comparison = Differences(code, fresh, module.place, live_modules)
        if not comparison.changes:
            return []
        causes = Causes(code, comparison)
        changes = [each for each in comparison.changes if not causes.is_left_by_use(each)]
        if all(map(causes.is_assigned, changes)):
            return changes
        with _afresh(module, folder) as (second, modules):
            again = Differences(fresh, second, module.place, modules)
    unsteady = {each.place for each in again.changes}  # as the time, or a random number
    return [
        each
        for each in changes
        if causes.is_assigned(each)
        or (_is_drawn(each) if each.place in unsteady else not _is_edited(each, live_modules))
    ]


def _is_drawn(change: Change) -> bool:
    """Random numbers in a cell's class go along, since another cell may have seeded them."""
    value = change.live
    if change.place.module or not (is_array(value) or isinstance(value, float | int | list | dict)):
        return False
    with contextlib.suppress(NoSource):
        return bool(CellModule().expression(value))
    return False


def _is_edited(change: Change, modules: Mapping[str, ModuleType]) -> bool:
    """If the file is newer than the import, the difference is an edit, which must not be undone."""
    name = change.place.module
    spec = spec_of(modules.get(name))
    if not spec or sharing.same_module(spec, Finder(callers_path(), None, name), dict(modules)):
        return False
    if "IPython.extensions.autoreload" not in sys.modules:
        _warn(
            f"{change.place} is not what its file gives, which may have been edited since it was "
            f"imported. The run follows the file: use importlib.reload({name}) to do so here too"
        )
    return True


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


@contextlib.contextmanager
def _afresh(module: CellModule, folder: Path) -> Iterator[tuple[Any, dict[str, ModuleType]]]:
    """The part as a new process would make it, and the modules that are hidden meanwhile."""
    modules, path, no_pyc = sharing.take_own_modules(), sys.path[:], sys.dont_write_bytecode
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(GlobalGenerators(secrets.randbits(63)).in_use())
        try:
            sys.dont_write_bytecode = True  # a .pyc shows when the caller imported its file
            # Numba and TorchScript need a real file. Arrays are looked for from `__file__`.
            file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "notebook.py")
            file.write_text(text := module.text(), encoding="utf-8")
            space = {"__name__": "__main__", "__file__": str(folder / "trial" / file.name)}
            exec(compile(text, file, "exec", dont_inherit=True), space)
            yield space[module.place.name], modules
        finally:
            sharing.take_own_modules()
            sys.modules.update(modules)
            sys.path[:], sys.dont_write_bytecode = path, no_pyc
