"""The paper's CNN: each engine against PyTorch, with the widest vectors and with AVX2 only."""

from benchmarks.measure import Setting, Table, apart, typical_round
from benchmarks.race import KEEP_MEMORY, Contender, race
from sim.data.dataset import Dataset
from sim.learning.models import Cnn, Model

_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
_CONTENDERS: dict[str, Contender] = {
    "fused": ("fused", {}),
    "fused, AVX2": ("fused", _AVX2),
    "compiled": ("compiled", {}),
    "torch engine": ("torch", {}),
    "plain PyTorch": ("eager", {}),
    "tuned PyTorch": ("tuned", KEEP_MEMORY),
    "tuned PyTorch, AVX2": ("tuned", _AVX2 | KEEP_MEMORY),
}
_COMPARISONS = (
    ("fused", "tuned PyTorch"),
    ("fused, AVX2", "tuned PyTorch, AVX2"),
    ("compiled", "tuned PyTorch"),
    ("torch engine", "plain PyTorch"),
)


def run(setting: Setting) -> Table:
    wider = apart(_has_avx512)
    contenders = {name: x for name, x in _CONTENDERS.items() if wider or "AVX2" not in name}
    seconds = race(setting, papers_task, contenders, *apart(typical_round, setting))
    yield "training", "s per round", "baseline", "s per round", "speed-up"
    for ours, theirs in _COMPARISONS:
        if ours in seconds:
            a, b = seconds[ours], seconds[theirs]
            yield ours, f"{a:.3f}", theirs, f"{b:.2f}", f"{b / a:.1f}×"


def papers_task(setting: Setting) -> tuple[Model, Dataset]:
    return Cnn((1, 28, 28), 10), setting.data()


def _has_avx512() -> bool:
    from sim.jit.numba_private import LANES

    return LANES == 16
