"""Time and memory of BLUE at ten times the clients, antennas, rounds and model size."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.measure import Setting, Table, apart, peak_megabytes, round_and_link

_MLP = f"{Path(__file__).parent.parent / 'examples' / 'mlp.py'}:mlp"
_LARGE = {"model": _MLP, "matrices": "fourier"}
# What grows, its sizes, and the rest. 200 clients need as many pilots and more antennas.
_CASES: tuple[tuple[str, tuple[int, ...], dict[str, Any]], ...] = (
    ("clients", (20, 200), {"antennas": 250, "pilot_length": 200}),
    ("antennas", (100, 1000), {}),
    ("rounds", (20, 200), {}),
    ("hidden", (16, 160), _LARGE | {"recovery": "mp-iht"}),
    ("hidden", (16, 160, 1600), _LARGE | {"recovery": "amp"}),
)


class _Cost(NamedTuple):
    seconds: float
    link_seconds: float
    megabytes: float
    weights: int


def run(setting: Setting) -> Table:
    yield "what grows", "s per round", "factor", "of which link", "factor", "peak MB", "factor"
    for key, sizes, rest in _CASES:
        tried = sizes[: 2 if setting.quick else None]
        costs = {size: apart(_cost, setting, rest | {key: size}) for size in tried}
        for (size, small), (tenfold, large) in itertools.pairwise(costs.items()):
            label = f"{key}, {size} → {tenfold:,}"
            if key == "hidden":
                label = f"model size, {small.weights:,} → {large.weights:,}, `{rest['recovery']}`"
            yield (
                label,
                *_grown(small.seconds, large.seconds, 3, 1),
                *_grown(small.link_seconds, large.link_seconds, 3, 1),
                *_grown(small.megabytes, large.megabytes, 0, 2),
            )


def _grown(small: float, large: float, digits: int, factor_digits: int) -> tuple[str, str]:
    return f"{small:.{digits}f} → {large:.{digits}f}", f"{large / small:.{factor_digits}f}×"


def _cost(setting: Setting, changes: dict[str, Any]) -> _Cost:
    rounds = changes.pop("rounds", 10)
    if setting.quick:
        rounds = -(-rounds // 20)
    if "hidden" in changes:
        changes["model_options"] = {"hidden": changes.pop("hidden")}
    # Small batches fit 200 clients' shares of the data, and keep training from hiding the link.
    simulation = setting.simulation(**changes, batch_size=50)
    return _Cost(*round_and_link(simulation, rounds), peak_megabytes(), simulation.source.size)
