"""What a run's own code has read: files, environment variables and frozen weights.

A file's name holds after a move. It is `kind:path` from the folder of that part's code, or
`:path` as the code gave it. A variable's is `$NAME`.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from pipeline.store.run import RunState
from sim.learning.building import model_of
from sim.learning.models import same_frozen
from sim.parts.memory import digest
from sim.parts.opened import FileWatch, file_checksum, names_a_native_format
from sim.planning.prepare import Setup

_VARIABLE = re.compile(r"""(?:environ\[|environ\.get\(|getenv\()\s*["'](\w+)["']""")
# Secrets, of which not even a hash is kept, and what differs from job to job.
_LEFT_OUT = re.compile(r"TOKEN|KEY|SECRET|PASS|CREDENTIAL|^(SLURM|CUDA|RAY|OMP)_", re.IGNORECASE)


def checksums_of(setup: Setup, watch: FileWatch) -> dict[str, str]:
    """With those that its modules read as they were imported."""
    modules = setup.parts.own_modules()
    folders = {key: code.folder for key, code in modules.items() if code.folder}
    names = (name for code in modules.values() for name in _VARIABLE.findall(code.text))
    variables = {f"${x}": _checksum_of_variable(x) for x in names if not _LEFT_OUT.search(x)}
    read = {path: x for code in modules.values() for path, x in code.files_read().items()}
    read = watch.files_read(read)
    return {stored_name(path, folders): checksum for path, checksum in read.items()} | variables


def may_read_in_native_code(setup: Setup) -> bool:
    modules = setup.parts.own_modules().items()
    texts = (f"{code.text} {setup.parts[key].given}" for key, code in modules)
    return any(map(names_a_native_format, texts))


def frozen_weights_of(setup: Setup) -> str | None:
    """Their signature. No file shows a change in them, if they come from a cache or a hub."""
    return model_of(setup.parts).traits.frozen if setup.parts.is_own("model") else None


def changed_inputs(setup: Setup, state: RunState, missing_too: bool = False) -> Iterator[str]:
    """Words for each. What a run has no checksum of is unknown, and so not changed."""
    for name, checksum in (state.opened or {}).items():
        if name.startswith("$"):
            continue
        key, _, path = name.partition(":")
        code = setup.parts.own_modules().get(key)
        file, now = Path((code and code.folder) or "", path), None
        with contextlib.suppress(OSError):
            now = file_checksum(file)
        if now != checksum and (now or missing_too):
            yield f"the file {file}, which your code reads,"
    if state.frozen and not same_frozen(state.frozen, frozen_weights_of(setup) or state.frozen):
        yield f"the frozen part of {setup.parts.words_for('model')}"


def changed_variables(state: RunState) -> list[str]:
    """One may only say where something lies, so a change is no reason to refuse."""
    stored = {name[1:]: x for name, x in (state.opened or {}).items() if name.startswith("$")}
    return [name for name, checksum in stored.items() if checksum != _checksum_of_variable(name)]


def _checksum_of_variable(name: str) -> str:
    return digest(os.environ.get(name))


def stored_name(path: Path, folders: dict[str, Path]) -> str:
    for steps_up in (0, 1):
        for key, folder in folders.items():
            top = (folder, *folder.parents)[: steps_up + 1][-1]
            if path.is_absolute() and path.is_relative_to(top) and top != top.parent:
                return f"{key}:{os.path.relpath(path, folder)}"
    return f":{path}"
