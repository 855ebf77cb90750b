"""Modules of the user's that an import cannot reach, because their name is taken."""

import warnings
from collections.abc import Iterator
from pathlib import Path

from sim.errors import InputError, InputWarning
from sim.parts import source
from sim.parts.finder import Finder, Sources, within
from sim.parts.ownership import HOME, OURS, file_in, is_library_folder


def check_names(finder: Finder, sources: Sources) -> None:
    """Refuse code that would get airsweep's module for its own, and warn of a library's."""
    folders = [f for f in finder.path if not is_library_folder(f) and Path(f).resolve() != HOME]
    top, *inner = finder.name.split(".")
    if top in OURS and (own := _meant(finder, top, {*inner[:1]}, folders, whole=not inner)):
        raise _taken(own, top)
    for file, content in sources.values():
        for name in {path[0] for path, runs in source.imports(content, ("",)) if runs and path[0]}:
            if finder.owns(name) or not (found := within(name, folders)):
                continue
            asked = source.names_taken_from(content, name)
            own = _meant(finder, name, asked, folders, whole=name == "pipeline")
            if own and name in OURS:
                raise _taken(own, name)
            if own and own != file and file_in(found) != file_in(finder.find(name)):
                message = f"{file.name} gets the installed module {name}, not {own}: rename yours"
                warnings.warn(message, InputWarning, stacklevel=1)


def check_home(code: object) -> None:
    """Refuse an object from the user's own `sim.py` or `pipeline.py`. Ours define none."""
    if (home := getattr(code, "__module__", None)) in OURS:
        raise _taken(Path(f"{home}.py"), home)


def _meant(
    finder: Finder, name: str, asked: set[str], folders: list[str], whole: bool
) -> Path | None:
    """The user's module of this name, if it has something that is asked for."""
    for own, offered in _candidates(finder, name, folders):
        is_checkout = name in OURS and (own.parent / "airsweep" / "_entry.py").is_file()
        if not is_checkout and ((whole and offered) or asked & offered):
            return own
    return None


def _candidates(finder: Finder, name: str, folders: list[str]) -> Iterator[tuple[Path, set[str]]]:
    for folder in map(Path, folders):
        if (file := folder / f"{name}.py").is_file():
            yield file, source.defined(finder.read(file))
        if files := list((folder / name).glob("*.py")):
            inside = {each.stem for each in (folder / name).iterdir()}
            yield folder / name, inside.union(*(source.defined(finder.read(f)) for f in files))


def _taken(own: Path, name: str) -> InputError:
    return InputError(
        f"the name {name} is taken by airsweep, so your code cannot import {own}: rename it. "
        "For airsweep's names, import from airsweep"
    )
