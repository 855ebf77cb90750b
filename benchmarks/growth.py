"""Time and memory of BLUE at ten times the clients, antennas, rounds and model size."""

from pathlib import Path
from typing import Any

from benchmarks.measure import Setting, Table, advance, apart, cpu_seconds, peak_megabytes

_MLP = f"{Path(__file__).parent.parent / 'examples' / 'mlp.py'}:mlp"
# What grows, its two sizes, and the rest. 200 clients need as many pilots and more antennas.
_CASES: tuple[tuple[str, int, int, dict[str, Any]], ...] = (
    ("clients", 20, 200, {"antennas": 250, "pilot_length": 200}),
    ("antennas", 100, 1000, {}),
    ("rounds", 20, 200, {}),
    ("hidden", 16, 160, {"model": _MLP, "matrices": "fourier"}),
)


def run(setting: Setting) -> Table:
    yield "what grows", "s per round", "factor", "peak MB", "factor"
    for key, small, large, rest in _CASES:
        sizes = (small, large)
        (t, m, d), (t10, m10, d10) = (apart(_cost, setting, rest | {key: n}) for n in sizes)
        label = f"model size, {d:,} → {d10:,}" if key == "hidden" else f"{key}, {small} → {large:,}"
        times, memory = f"{t:.3f} → {t10:.3f}", f"{m:.0f} → {m10:.0f}"
        yield label, times, f"{t10 / t:.1f}×", memory, f"{m10 / m:.2f}×"


def _cost(setting: Setting, changes: dict[str, Any]) -> tuple[float, float, int]:
    rounds = changes.pop("rounds", 5)
    if setting.quick:
        rounds = -(-rounds // 20)
    if "hidden" in changes:
        changes["model_options"] = {"hidden": changes.pop("hidden")}
    # Small batches fit 200 clients' shares of the data, and keep training from hiding the link.
    simulation = setting.simulation(**changes, batch_size=50)
    seconds = cpu_seconds(advance, simulation, rounds) / rounds
    return seconds, peak_megabytes(), len(simulation.source.weights)
