"""Compiled kernels on disk.

Numba's own cache watches only the file that holds a function, lets every process of a cold start
compile at once, and raises on a damaged file or a read-only home. This one keeps each compiled
kernel in one checksummed file, named by everything that its machine code depends on.
"""

import ast
import contextlib
import hashlib
import importlib.util
import os
import sys
import uuid
from pathlib import Path
from typing import Any

from sim.cache import cache_folder
from sim.locks import lock_if_possible

# A suspended process may hold a lock for ever. After this wait we compile for ourselves.
_LOCK_WAIT_SECONDS = 180
_DIGEST_BYTES = hashlib.sha256().digest_size
_SOURCES: dict[str, tuple[object, tuple[str, frozenset[str]]]] = {}


class KernelFiles:
    """The files of one function, one for each signature and processor."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        # Sources are read at import, so a later edit cannot label old code as new.
        self._identity = (
            function.__qualname__,
            function.__code__.co_firstlineno,
            _source_digests(function.__module__),
            sorted((name, repr(value)) for name, value in options.items()),
        )
        self._cachable = function.__closure__ is None and bool(_read_module(function.__module__)[0])

    def path(self, target: object) -> Path | None:
        """`target` is all else that the machine code depends on. None if it cannot be kept."""
        folder = cache_folder("kernels", os.environ.get("NUMBA_CACHE_DIR"))
        if folder is None or not self._cachable:
            return None
        key = self._identity, target, sys.version
        return folder / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.bin"


def _source_digests(module: str) -> list[str]:
    """Hash a module and all that it imports, however indirectly, from its package or ours."""
    found, waiting = {module}, [module]
    while waiting:
        fresh = _read_module(waiting.pop())[1] - found
        found |= fresh
        waiting += fresh
    return [_read_module(name)[0] for name in sorted(found)]


def _read_module(name: str) -> tuple[str, frozenset[str]]:
    """Read a module's source once each time that it is imported or reloaded."""
    module = sys.modules.get(name)
    spec = getattr(module, "__spec__", None)
    if name not in _SOURCES or _SOURCES[name][0] is not spec:
        _SOURCES[name] = spec, _hash_and_imports(name, module)
    return _SOURCES[name][1]


def _hash_and_imports(name: str, module: object) -> tuple[str, frozenset[str]]:
    """Return a module's hash (empty without source) and the top-level imports worth following."""
    try:
        source = Path(getattr(module, "__file__", None) or "").read_bytes()
        statements = ast.parse(source).body
    except (OSError, SyntaxError, ValueError):
        return "", frozenset()
    imported: set[str] = set()
    for node in statements:
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            parent = importlib.util.resolve_name(relative, getattr(module, "__package__", None))
            imported.update([parent], (f"{parent}.{alias.name}" for alias in node.names))
    packages = name.partition(".")[0], __name__.partition(".")[0]
    own = (other for other in imported & sys.modules.keys() if other.partition(".")[0] in packages)
    return hashlib.sha256(source).hexdigest(), frozenset(own)


def read_verified(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == digest else None


def write_if_possible(path: Path, payload: bytes) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()


def turn_to_compile(path: Path) -> contextlib.AbstractContextManager[object]:
    """It only saves work: writes are atomic anyway."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    return lock_if_possible(path.with_suffix(".lock"), _LOCK_WAIT_SECONDS)
