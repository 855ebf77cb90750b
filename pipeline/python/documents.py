"""From Python's values to those that a sweep file or --set would hold."""

import hashlib
import inspect
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pipeline.python.cells import NoSource
from pipeline.python.faithful import faithful_source, store
from pipeline.store.files import write_atomically, writing
from pipeline.sweeps.axis import DERIVED, canonical_key, flattened
from sim.errors import InputError
from sim.parts.clashes import check_home
from sim.parts.in_memory import array_file
from sim.parts.ownership import is_in_own_package
from sim.parts.registry import FOLDER, KINDS

_CELLS = ".cells"  # in the results root, where no sweep can have this name
_FILE = "notebook.py"


def as_document(sweep: Mapping[Any, Any], root: Path | None) -> dict[str, Any]:
    """Code and arrays that have no file get one in the results root, which the workers can see.

    Without a root, as for a figure's filter, they are only named.
    """
    return _plain(sweep, "the sweep", root)


def as_settings(values: Mapping[str, Any], root: Path) -> list[str]:
    """JSON writes these values as TOML does."""
    return [
        f"{key}={value if key == 'name' else json.dumps(value, ensure_ascii=False)}"
        for key, value in flattened(as_document(values, root))
    ]


def as_key(key: Any) -> str:
    """A label's key may be the class itself."""
    return (_built_in_name(key) or key.__name__) if _is_code(key) else str(key)


def _plain(value: Any, key: str, root: Path | None) -> Any:
    try:
        content = array_file(canonical_key(key), value)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    if content:
        return str(store(content, root.absolute() / _CELLS)) if root else content.name
    if isinstance(value, Mapping):
        return {as_key(name): _plain(each, as_key(name), root) for name, each in value.items()}
    if _is_code(value):
        return _reference(value, key, root)
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's, pandas' and PyTorch's
    if isinstance(value, list | tuple | range):
        return [_plain(each, key, root) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value) + FOLDER * (
            canonical_key(key) == "dataset" and Path(value).is_dir()
        )
    if value is None or isinstance(value, bool | int | float | str):
        return DERIVED if value is None else value
    wanted = "a number, text, a list, or a part's class or function and not an instance of it"
    raise InputError(f"{key} = {value!r:.80}: must be {wanted}. Options go in a table of their own")


def _is_code(value: Any) -> bool:
    return inspect.isclass(value) or inspect.isroutine(value)


def _built_in_name(code: Any) -> str | None:
    place = f"{code.__module__}:{code.__name__}"
    return next(filter(None, (kind.name_at(place) for kind in KINDS.values())), None)


def _reference(code: Any, key: str, root: Path | None) -> str:
    if name := _built_in_name(code):
        return name
    home, name = code.__module__, code.__qualname__
    is_imported = home != "__main__" and getattr(sys.modules.get(home), name, None) is code
    if is_imported and not (root and is_in_own_package(home)):
        return f"{home}:{name}"
    if root is None:
        return f"{_FILE}:{code.__name__}"
    check_home(code)
    try:
        text = faithful_source(code, root.absolute() / _CELLS, is_imported)
    except NoSource as error:
        raise InputError(
            f"{key} = {code.__name__}: the workers need its source, but {error}. Move it to a "
            f'file, and name it as in {key} = "mine.py:{code.__name__.strip("<>")}"'
        ) from None
    except InputError as error:
        raise InputError(f"{key} = {code.__name__}: {error}") from None
    if text is None:
        return f"{home}:{name}"
    source = text.encode()
    file = root.absolute() / _CELLS / hashlib.sha256(source).hexdigest()[:16] / _FILE
    if not (file.is_file() and file.read_bytes() == source):
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, source)
    return f"{file}:{code.__name__}"
