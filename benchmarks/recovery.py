"""The error of `amp` beside that of `mp-iht` at the paper's size, on the updates of real training.

The updates are recorded once and replayed, so both meet the same entries, matrices and noise.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Setting, Table, apart
from sim.parameters.config import Config
from sim.simulation import simulate

# With equal fading all clients have one SINR. In the paper's, they are 40 dB apart.
_LINKS: tuple[dict[str, Any], ...] = (
    *({"fading_db": 0, "snr_db": snr_db} for snr_db in (-20, -15, -10, -5, 5, 15, 30)),
    {"snr_db": 30},
    {"snr_db": 20, "pilot_length": 200},
    *({"scheme": scheme, "snr_db": x} for scheme in ("sum-same", "sum-diff") for x in (20, 30, 50)),
)


def run(setting: Setting) -> Table:
    modes = ("fourier",) if setting.quick else ("shuffled", "fourier")
    pairs = [(mode, recovery) for mode in modes for recovery in ("mp-iht", "amp")]
    names = (f"`{mode}`, `{recovery}`" for mode, recovery in pairs)
    yield "scheme", "fading", "ρ, dB", "pilots", "symbol NMSE, dB", *names
    with tempfile.TemporaryDirectory() as folder:
        file, rounds = Path(folder) / "updates.npy", 1 if setting.quick else 30
        apart(record, setting, file, rounds)
        for link in _LINKS[:: 4 if setting.quick else 1]:
            config = Config(updates=str(file), rounds=rounds, **link)
            found = [apart(errors_db, config.replace(matrices=m, recovery=r)) for m, r in pairs]
            fading = "equal" if config.fading_db else "the paper's"
            labels = f"`{config.scheme}`", fading, f"{config.snr_db:g}", str(config.pilot_length)
            yield *labels, f"{found[0][0]:.1f}", *(f"{update:.1f}" for _, update in found)


def record(setting: Setting, file: Path, rounds: int) -> None:
    """Every client's updates, while the model learns through a perfect link."""
    simulation, updates = setting.simulation(scheme="sparse-genie"), []
    for _ in range(rounds):
        simulation.step()
        updates.append(simulation.honest_updates.copy())
    np.save(file, updates)


def errors_db(config: Config) -> tuple[float, float]:
    """The mean NMSE of the symbols, and of the server's estimate."""
    _, *records = simulate(config)
    symbols = np.array([each.symbol_nmse for each in records], float)
    updates = np.array([each.aggregation_nmse for each in records], float)
    return 10 * np.log10(symbols.mean()), 10 * np.log10(updates.mean())
