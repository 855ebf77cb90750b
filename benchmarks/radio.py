"""A BLUE round with each of the radio's parts, and a worker's memory against `plan`'s estimate."""

from typing import Any

import numpy as np

from benchmarks.measure import Setting, Table, advance, apart, cpu_seconds, peak_megabytes
from sim.planning.prepare import prepare

_MOVING = {"placement": "square-cell", "placement_options": {"speed_mps": 10}}
_PHYSICAL = {"transmit_power_dbm": 20}
_CELL_FREE = {"channel": "cell-free", "antennas": 400, "channel_options": {"access_points": 100}}
_CASES: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "moving clients": _MOVING | _PHYSICAL,
    "moving clients, `correlated`": _MOVING | _PHYSICAL | {"channel": "correlated"},
    "`max-min`": {"power_control": "max-min"},
    "10 pilots, `reused`, `lmmse`": {"pilots": "reused", "pilot_length": 10, "combiner": "lmmse"},
    "`phase-noise`": {"transmitter": "phase-noise"},
    "`adc`, 6 bits": {"front_end": "adc", "front_end_options": {"bits": 6}},
    "`jammer`": {"front_end": "jammer"},
    "`cell-free`, 100 × 4 antennas": _CELL_FREE | _PHYSICAL,
    "`cell-free`, 100 × 4, moving clients": _CELL_FREE | _PHYSICAL | _MOVING,
    "`ris`": {"channel": "ris"},
    "`tdl`": {"channel": "tdl"},
}


def run(setting: Setting) -> Table:
    yield "radio", "time against the defaults", "peak MB", "`plan`'s MB"
    cases = dict(list(_CASES.items())[: 2 if setting.quick else None])
    seconds = apart(_in_turns, setting, list(cases.values()))
    ratios = np.median(seconds / seconds[:, :1], axis=0)
    for (label, case), ratio in zip(cases.items(), ratios, strict=True):
        peak, estimate = apart(_peak, setting, case), prepare(setting.config(**case)).memory_bytes
        yield label, f"{ratio:.2f}×", f"{peak:.0f}", f"{estimate / 1e6:.0f}"


def _in_turns(setting: Setting, cases: list[dict[str, Any]]) -> Any:
    """Round by round, so that a change in the machine's speed meets them all."""
    runs, seconds = [setting.simulation(**case) for case in cases], []
    for _ in range(1 if setting.quick else 15):
        for each in runs:  # the kernels skip dead features, so all must train the same weights
            each.source.weights = runs[0].source.weights.copy()
        seconds.append([cpu_seconds(advance, each, 1) for each in runs])
    return np.array(seconds)


def _peak(setting: Setting, case: dict[str, Any]) -> float:
    setting.simulation(**case).state()
    return peak_megabytes()
