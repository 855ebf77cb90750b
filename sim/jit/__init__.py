"""Numba kernels that compile once per installation and processor type."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba

from sim.jit import numba_private

Function = TypeVar("Function", bound=Callable[..., Any])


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
        numba_private.take_over_caching(dispatcher)
    return dispatcher


def stage(function: Function) -> Function:
    """Mark a part of a kernel: only compiled code can call it, and it may not allocate."""
    return numba.njit(error_model="numpy", **numba_private.BARE)(function)
