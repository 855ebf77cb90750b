"""The link's share of each scheme's round. All that happens outside the engine counts as link."""

import time
from collections.abc import Callable
from typing import Any

from benchmarks.measure import Setting, Table, advance, apart, cpu_seconds
from sim.parts.registry import SCHEMES
from sim.sources import Training


def run(setting: Setting) -> Table:
    yield "scheme", "s per round", "of which link", "share"
    for scheme, (whole, link) in apart(_every_scheme, setting).items():
        yield f"`{scheme}`", f"{whole:.3f}", f"{link:.3f}", f"{link / whole:.0%}"


def _every_scheme(setting: Setting) -> dict[str, tuple[float, float]]:
    return {scheme: _round_and_link(setting, scheme) for scheme in SCHEMES}


def _round_and_link(setting: Setting, scheme: str) -> tuple[float, float]:
    simulation, rounds = setting.simulation(scheme=scheme), 1 if setting.quick else 10
    source, in_engine = simulation.source, []
    assert isinstance(source, Training)

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            started = time.process_time()
            result = method(*arguments)
            in_engine.append(time.process_time() - started)
            return result

        return call

    for name in ("train", "logits"):
        setattr(source.engine, name, timed(getattr(source.engine, name)))
    whole = cpu_seconds(advance, simulation, rounds)
    return whole / rounds, (whole - sum(in_engine)) / rounds
