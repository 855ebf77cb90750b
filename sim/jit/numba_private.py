"""Every private part of Numba that we use. Each is looked for when this module is imported."""

import pickle
import re
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from sim.jit.disk import KernelFiles, read_verified, turn_to_compile, write_if_possible
from sim.libraries import Library

_NUMBA = Library("Numba", "0.61.2 to 0.68.1")
# Any other setting of Numba's may change the machine code, as may one that a later version adds.
_IDLE_SETTINGS = re.compile("^_|CACHE|COLOR|CUDA|DUMP|GDB|THREAD|WARN")


def _core(path: str, *members: str) -> Any:
    return _NUMBA.part(f"numba.core.{path}", *members)


cgutils = _core(
    "cgutils", "get_or_insert_function", "pack_array", "true_bit", "unpack_tuple", "voidptr_t"
)
# The options of a function that has no wrappers and no reference counting.
BARE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_core("cpu.CPUTargetOptions", *BARE)
# What the intrinsics call on the context that Numba hands them.
_context = _core("registry.cpu_target.target_context", "cast", "get_value_type", "make_array")
_NUMBA.check(_context, "codegen", "refresh")
_NUMBA.check(_context.codegen(), "magic_tuple")
_core("codegen.CPUCodeLibrary", "has_dynamic_globals")
_CompileResult = _core("compiler.CompileResult", "_rebuild", "_reduce", "library", "lifted")
_NullCache = _core("caching.NullCache", "load_overload", "save_overload")
_compiler_lock = _core("compiler_lock.global_compiler_lock")
_dumps = _core("serialize.dumps")
_normalise = _core("sigutils.normalize_signature")

PROCESSOR = _context.codegen().magic_tuple()
_FEATURES = PROCESSOR[2].split(",")
LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4  # floats in a vector


def take_over_caching(dispatcher: Any) -> None:
    _NUMBA.check(dispatcher, "_cache", "compile", "py_func", "targetoptions")
    cache = dispatcher._cache = _DiskCache(dispatcher)
    dispatcher.compile = cache.compile_in_turn


class _DiskCache(_NullCache):  # type: ignore[misc, valid-type]
    def __init__(self, dispatcher: Any) -> None:
        self._files = KernelFiles(dispatcher.py_func, dispatcher.targetoptions)
        self._compile = dispatcher.compile

    def _path(self, signature: Any) -> Path | None:
        arguments = [str(argument) for argument in _normalise(signature)[0]]
        versions = numba.__version__, llvmlite.__version__, np.__version__
        settings = sorted(
            (name, repr(value))
            for name, value in vars(numba.config).items()
            if name.isupper() and not _IDLE_SETTINGS.search(name)
        )
        return self._files.path((arguments, PROCESSOR, versions, settings))

    def compile_in_turn(self, signature: Any) -> Any:
        """Let one process compile while the others wait, and then load its result."""
        path = self._path(signature)
        if path is None or read_verified(path) is not None:
            return self._compile(signature)
        # Numba's lock always comes first, or two threads could each wait for the other.
        with _compiler_lock, turn_to_compile(path):
            return self._compile(signature)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig)
        payload = None if path is None else read_verified(path)
        if payload is None:
            return None
        target_context.refresh()
        return _CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig)
        # Code that holds this process's addresses is of no use to another.
        if path is not None and not cres.lifted and not cres.library.has_dynamic_globals:
            write_if_possible(path, _dumps(cres._reduce()))
