"""A BLUE round on each channel, and a worker's memory against the estimate of `plan`."""

from typing import Any

from benchmarks.measure import Setting, Table, advance, apart, cpu_seconds, peak_megabytes
from sim.planning.prepare import prepare

CHANNELS = ("rayleigh", "correlated", "rician")  # the benchmark `radio` has the others
# Small batches fit 200 clients' shares of the data.
_LARGE: dict[str, dict[str, Any]] = {
    "200 clients, 250 antennas": {"clients": 200, "antennas": 250, "pilot_length": 200},
    "20 clients, 1,000 antennas": {"antennas": 1000},
}


def run(setting: Setting) -> Table:
    yield "size", "channel", "time against `rayleigh`", "peak MB", "`plan`'s MB"
    sizes: dict[str, dict[str, Any]] = {"the paper's": {}}
    if not setting.quick:
        sizes |= {size: changes | {"batch_size": 50} for size, changes in _LARGE.items()}
    for size, changes in sizes.items():
        seconds = apart(_in_turns, setting, changes)
        for channel in CHANNELS:
            values = changes | {"channel": channel}
            estimate = prepare(setting.config(**values)).memory_bytes / 1e6
            yield (
                size,
                f"`{channel}`",
                f"{seconds[channel] / seconds['rayleigh']:.2f}×",
                f"{apart(_peak, setting, values):.0f}",
                f"{estimate:.0f}",
            )


def _in_turns(setting: Setting, changes: dict[str, Any]) -> dict[str, float]:
    """Round by round, so that a change in the machine's speed meets them all."""
    simulations = {name: setting.simulation(**changes, channel=name) for name in CHANNELS}
    rounds, seconds = 1 if setting.quick else 20, dict.fromkeys(CHANNELS, 0.0)
    for _ in range(rounds):
        for name, simulation in simulations.items():
            seconds[name] += cpu_seconds(advance, simulation, 1) / rounds
    return seconds


def _peak(setting: Setting, changes: dict[str, Any]) -> float:
    setting.simulation(**changes).state()
    return peak_megabytes()
