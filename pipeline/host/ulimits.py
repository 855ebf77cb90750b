"""Limits on open files and on processes. Past either, Ray crashes or hangs without saying why."""

import contextlib
import resource
import threading

from pipeline.errors import PipelineError

# For Ray on a node, and for each of its workers: what it took on two cores, with a little to spare.
_FILES = 70, 4  # in its busiest process
_THREADS = 130, 20
# Tried in turn. macOS allows the first where its hard limit says unlimited. Past the second, which
# is plenty, programs that close every descriptor one by one get slow.
_AMPLE = 10_240, 131_072


def raise_limits() -> None:
    """As far as is allowed. Slurm hands the login shell's low ones on to every node."""
    for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC):
        soft, hard = resource.getrlimit(kind)
        for ample in _AMPLE:
            wanted = ample if hard == resource.RLIM_INFINITY else min(ample, hard)
            if soft != resource.RLIM_INFINITY and soft < wanted:
                with contextlib.suppress(ValueError, OSError):
                    resource.setrlimit(kind, (wanted, hard))


def make_room(workers: int, option: str) -> None:
    """Raise the limits, and refuse if they are too low even so. `option` sets the workers."""
    raise_limits()
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if files != resource.RLIM_INFINITY:
        _check(files, _FILES, workers, option, "open files (ulimit -Hn)")
    threads = _threads_to_be_had(_THREADS[0] + _THREADS[1] * workers)
    what = "more processes and threads (ulimit -Hu, or a control group's pids.max)"
    _check(threads, _THREADS, workers, option, what)


def _check(allowed: int, need: tuple[int, int], workers: int, option: str, what: str) -> None:
    base, each = need
    if (fitting := (allowed - base) // each) < workers:
        fewer = f"Use {option} {fitting}, or have" if fitting > 0 else "Have"
        raise PipelineError(
            f"this host allows only {allowed:,} {what}, and Ray needs about "
            f"{base + each * workers:,} for {workers} at once. {fewer} the limit raised; on a "
            "login node, use `airsweep submit`"
        )


def _threads_to_be_had(wanted: int) -> int:
    """By trying, since the limit counts all of the user's processes and may have several causes."""
    released = threading.Event()
    started: list[threading.Thread] = []
    usual = threading.stack_size(256 * 1024)
    try:
        with contextlib.suppress(RuntimeError):
            while len(started) < wanted:
                thread = threading.Thread(target=released.wait)
                thread.start()
                started.append(thread)
    finally:
        threading.stack_size(usual)
        released.set()
        for thread in started:
            thread.join()
    return len(started)
