"""Numba kernels that compile once per installation and processor type.

Numba's own cache watches only the file that holds a function, lets every process of a cold start
compile at once, and raises on a damaged file or a read-only home. This one keeps each compiled
kernel in one checksummed file, named by everything that its machine code depends on.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import filelock
import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# A suspended process may hold a lock for ever. After this wait we compile for ourselves.
_LOCK_WAIT_SECONDS = 180
_DIGEST_BYTES = hashlib.sha256().digest_size
_SOURCES: dict[str, tuple[object, tuple[str, frozenset[str]]]] = {}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """Compile a function on first use, without the GIL, and keep the machine code on disk.

    Options are those of `numba.njit`. Division follows NumPy: by zero gives inf or NaN.
    """
    if function is None:
        return functools.partial(kernel, **options)
    dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    if not numba.config.DISABLE_JIT:
        _DiskCache(dispatcher)
    return dispatcher


def _cache_folder() -> Path | None:
    """Return the folder of compiled kernels, or None for a user who has no home."""
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    try:
        return Path(base or Path.home() / ".cache") / "airsweep" / "kernels"
    except RuntimeError:
        return None


class _DiskCache(NullCache):
    """Takes over the caching of one Numba dispatcher."""

    def __init__(self, dispatcher: Any) -> None:
        function = dispatcher.py_func
        self._name = f"{function.__module__}.{function.__name__}"
        # Sources are read at import, so a later edit cannot label old code as new.
        self._identity = (
            function.__qualname__,
            function.__code__.co_firstlineno,
            _source_digests(function.__module__),
            sorted((name, repr(value)) for name, value in dispatcher.targetoptions.items()),
        )
        self._cachable = function.__closure__ is None and bool(_read_module(function.__module__)[0])
        self._context = dispatcher.targetctx
        self._compile = dispatcher.compile
        dispatcher._cache = self
        dispatcher.compile = self._compile_in_turn

    def _path(self, signature: Any) -> Path | None:
        folder = _cache_folder()
        if folder is None or not self._cachable:
            return None
        key = (
            self._identity,
            [str(argument) for argument in sigutils.normalize_signature(signature)[0]],
            self._context.codegen().magic_tuple(),
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            (numba.config.BOUNDSCHECK, int(numba.config.OPT)),
        )
        return folder / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.bin"

    def _compile_in_turn(self, signature: Any) -> Any:
        """Let one process compile while the others wait, and then load its result."""
        path = self._path(signature)
        if path is None or _read_verified(path) is not None:
            return self._compile(signature)
        # Numba's lock always comes first, or two threads could each wait for the other.
        with global_compiler_lock, _lock_if_possible(path.with_suffix(".lock")):
            return self._compile(signature)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig)
        payload = None if path is None else _read_verified(path)
        if payload is None:
            return None
        target_context.refresh()
        return cast(Any, CompileResult)._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig)
        # Code that holds this process's addresses is of no use to another.
        if path is not None and not cres.lifted and not cres.library.has_dynamic_globals:
            _write_if_possible(path, serialize.dumps(cres._reduce()))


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
    packages = name.partition(".")[0], __package__
    own = (other for other in imported & sys.modules.keys() if other.partition(".")[0] in packages)
    return hashlib.sha256(source).hexdigest(), frozenset(own)


def _read_verified(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == digest else None


def _write_if_possible(path: Path, payload: bytes) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def _lock_if_possible(path: Path) -> Iterator[None]:
    """Hold a lock if the file system gives one. It only saves work: writes are atomic anyway."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path, timeout=_LOCK_WAIT_SECONDS))
        yield
