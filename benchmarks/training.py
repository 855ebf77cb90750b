"""Local training: both engines against PyTorch, with the widest vectors and with AVX2 only.

Each contender has its own process. They take turns client by client, so that a machine whose
speed drifts treats them alike.
"""

import contextlib
import functools

import numpy as np

from benchmarks.measure import Setting, Table, apart, cpu_seconds, new_process, typical_round
from sim.arrays import Indices, Real
from sim.learning.engine import Engine, make_engine
from sim.learning.models import Cnn

_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
# PyTorch spends much of its time on page faults unless glibc is told to keep freed memory.
_KEEP_MEMORY = dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(2**30))

_CONTENDERS: dict[str, tuple[str, dict[str, str]]] = {
    "fused": ("fused", {}),
    "fused, AVX2": ("fused", _AVX2),
    "torch engine": ("torch", {}),
    "eager PyTorch": ("eager", {}),
    "channels-last PyTorch": ("tuned", {}),
    "channels-last PyTorch, AVX2": ("tuned", _AVX2),
    "channels-last PyTorch, malloc tuned": ("tuned", _KEEP_MEMORY),
}
_COMPARISONS = (
    ("fused", "channels-last PyTorch"),
    ("fused", "channels-last PyTorch, malloc tuned"),
    ("fused, AVX2", "channels-last PyTorch, AVX2"),
    ("torch engine", "eager PyTorch"),
)


def run(setting: Setting) -> Table:
    weights, batches = apart(typical_round, setting)
    names = [name for name in _CONTENDERS if "AVX2" not in name or apart(_has_avx2)]
    seconds = dict.fromkeys(names, 0.0)
    with contextlib.ExitStack() as stack:
        processes = {n: stack.enter_context(new_process(**_CONTENDERS[n][1])) for n in names}
        # The first turn warms up, and is not counted.
        for turn, steps in enumerate([batches[0], *batches]):
            updates = []
            for name, process in processes.items():
                job = process.submit(_train, setting, _CONTENDERS[name][0], weights, steps)
                took, update = job.result()
                seconds[name] += took if turn else 0
                updates.append(update)
            _check_agreement(updates)

    yield "training", "s per round", "baseline", "s per round", "speed-up"
    for ours, theirs in _COMPARISONS:
        if ours in seconds:
            a, b = seconds[ours], seconds[theirs]
            yield ours, f"{a:.3f}", theirs, f"{b:.2f}", f"{b / a:.1f}×"


def _has_avx2() -> bool:
    from numba.core.codegen import get_host_cpu_features

    return set(_AVX2["NUMBA_CPU_FEATURES"].split(",")) <= set(get_host_cpu_features().split(","))


def _train(setting: Setting, kind: str, weights: Real, steps: Indices) -> tuple[float, Real]:
    engine, found = _engine(setting, kind), []
    took = cpu_seconds(lambda: found.append(engine.train(weights, steps[None], 0.01, [0])))
    return took, found[0]


@functools.cache
def _engine(setting: Setting, kind: str) -> Engine:
    if kind in ("fused", "torch"):
        return make_engine(kind, Cnn((1, 28, 28), 10), setting.data())
    from benchmarks.baselines import PlainTorch

    return PlainTorch(setting.data(), tuned=kind == "tuned")


def _check_agreement(updates: list[Real]) -> None:
    """A race counts only if all did the same work. Rounding may tip a few near-ties in pooling."""
    error = max(np.linalg.norm(update - updates[0]) for update in updates)
    if not error <= 1e-2 * np.linalg.norm(updates[0]):
        raise RuntimeError("the contenders computed different updates")
