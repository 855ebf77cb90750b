"""Makes file accesses under one folder fail as a shared file system's do.

`install` works in this process. As a sitecustomize.py, this does it in every process of a command.
"""

import builtins
import errno
import functools
import io
import os
import random

CALLS = ("stat", "listdir", "scandir", "mkdir", "rmdir", "rename", "replace", "unlink", "utime")
KINDS = (*CALLS, "open", "read", "write", "fsync", "lost answer")
_CHANGING = ("mkdir", "rmdir", "rename", "replace", "unlink")


def install(folder, fails, setattr=setattr):
    """`fails(kind)` says whether this access does."""
    errors = random.Random(0)

    def disturb(kind, path):
        inside = isinstance(path, str | os.PathLike) and os.fspath(path).startswith(str(folder))
        if inside and fails(kind):
            number = errors.choice([errno.ESTALE, errno.EIO])
            raise OSError(number, os.strerror(number), os.fspath(path))

    def call(kind, real, path=None, *arguments, **options):
        disturb(kind, path)
        result = real(*([] if path is None else [path]), *arguments, **options)
        if kind in _CHANGING:
            disturb("lost answer", path)
        return result

    class File:
        def __init__(self, file):
            self._file = file

        def __getattr__(self, name):
            member = getattr(self._file, name)

            def disturbed(*arguments):
                disturb(name.removesuffix("into"), self._file.name)
                return member(*arguments)

            return disturbed if name in ("read", "readinto", "write") else member

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self._file.close()

    def opened(path, *arguments, real=io.open, **options):
        disturb("open", path)
        file = real(path, *arguments, **options)
        return File(file) if str(file.name).startswith(str(folder)) else file

    def synced(descriptor, real=os.fsync):
        disturb("fsync", folder)
        real(descriptor)

    for kind in CALLS:
        setattr(os, kind, functools.partial(call, kind, getattr(os, kind)))
    setattr(os, "fsync", synced)
    for module in (io, builtins):
        setattr(module, "open", opened)


def command_environment(scratch, folder, *, chance=0.0, outage="", patience=30):
    """Accesses fail by `chance`, and all do while the file `outage` exists."""
    scratch.mkdir()
    (scratch / "sitecustomize.py").write_text(
        f"""
import os, random, runpy, sys
import airsweep._entry, pipeline.store.retrying
pipeline.store.retrying.PATIENCE_SECONDS = {patience}
rng = random.Random(0)
log = os.open({str(scratch / "log")!r}, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
def fails(kind):
    share = 0.1 if kind == "write" else 1  # a table takes many, and starts over if one fails
    failing = rng.random() < share * {chance} or os.access({str(outage)!r}, os.F_OK)
    return failing and os.write(log, kind.encode() + b"\\n")
runpy.run_path({__file__!r})["install"]({str(folder)!r}, fails)
"""
    )
    return {"PYTHONPATH": scratch}
