"""Reading a file in a process of its own, since damage can crash or hang a native library."""

import contextlib
import faulthandler
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from typing import BinaryIO, TypeVar, cast

from sim.errors import InputError

Result = TypeVar("Result")


def isolated(read: Callable[[], Result], most_bytes: int, most_seconds: int) -> Result:
    """What `read` returns or raises. The seconds are the processor's, so a slow disk costs none."""
    if sys.platform != "linux":  # where a fork is not safe
        return read()
    ours, theirs = os.pipe()
    with open(ours, "rb") as answers, open(theirs, "wb") as to_parent:  # noqa: PTH123
        with warnings.catch_warnings(action="ignore"):  # of threads, which the child never needs
            child = os.fork()
        if not child:
            try:
                answers.close()
                _answer(read, to_parent, most_bytes, most_seconds)
            finally:
                os._exit(0)
        to_parent.close()
        try:
            found = pickle.load(answers)
        except (EOFError, pickle.UnpicklingError):
            found = InputError(
                "made the library that reads it crash or hang: it is damaged, or it does not fit "
                "in this machine's memory"
            )
        finally:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if isinstance(found, Exception):
        raise found
    return cast(Result, found)


def _answer(read: Callable[[], object], pipe: BinaryIO, most_bytes: int, most_seconds: int) -> None:
    import resource

    import psutil

    faulthandler.disable()
    for crash in (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGXCPU):
        signal.signal(crash, signal.SIG_DFL)
    limits = {
        resource.RLIMIT_AS: psutil.Process().memory_info().vms + most_bytes,
        resource.RLIMIT_CPU: most_seconds,
        resource.RLIMIT_CORE: 0,
    }
    for kind, most in limits.items():
        with contextlib.suppress(ValueError):  # the site's limit is lower
            resource.setrlimit(kind, (most, most))
    try:
        found = read()
    except Exception as error:
        found = error
    pickle.dump(found, pipe, protocol=5)
    pipe.flush()
