"""The paper's CNN: each engine against PyTorch, with the widest vectors and with AVX2 only."""

from benchmarks.measure import Setting, Table, apart, typical_round
from benchmarks.race import KEEP_MEMORY, PYTORCH, Contender, race
from sim.data.dataset import Dataset
from sim.learning.models import Cnn, Model

_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
_NARROWED: dict[str, Contender] = {
    "fused, AVX2": ("fused", _AVX2),
    "tuned, AVX2": ("tuned", _AVX2 | KEEP_MEMORY),
}


def run(setting: Setting) -> Table:
    narrowed = _NARROWED if apart(_has_avx512) else {}
    contenders: dict[str, Contender] = {x: (x, {}) for x in ("fused", "compiled", "torch")}
    contenders |= PYTORCH | narrowed
    seconds = race(setting, papers_task, contenders, *apart(typical_round, setting))
    fastest = min(PYTORCH, key=seconds.__getitem__)
    pairs = [("fused", fastest), ("compiled", fastest), ("torch", "plain")]
    yield "engine", "a round's training, s", "PyTorch", "its training, s", "speed-up"
    for ours, theirs in pairs + [("fused, AVX2", "tuned, AVX2")] * bool(narrowed):
        a, b = seconds[ours], seconds[theirs]
        yield ours, f"{a:.3f}", theirs, f"{b:.2f}", f"{b / a:.1f}×"


def papers_task(setting: Setting) -> tuple[Model, Dataset]:
    return Cnn((1, 28, 28), 10), setting.data()


def _has_avx512() -> bool:
    from sim.jit.numba_private import LANES

    return LANES == 16
