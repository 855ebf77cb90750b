"""A whole BLUE round, with its tenth of an evaluation, against the paper typed in literally."""

import time

from benchmarks.measure import Setting, Table, advance, apart, cpu_seconds, typical_round
from benchmarks.race import KEEP_MEMORY
from benchmarks.training import papers_task
from sim.arrays import Indices, Real
from sim.planning.prepare import prepare


def run(setting: Setting) -> Table:
    before = apart(_ours, setting, 1)
    training, link, evaluation = apart(
        _literal, setting, *apart(typical_round, setting), **KEEP_MEMORY
    )
    ours, literal = (before + apart(_ours, setting, 1)) / 2, training + link + evaluation
    yield "a BLUE round", "s", "speed-up"
    parts = f"training {training:.1f}, link {link:.1f}, evaluation {evaluation:.2f}"
    yield f"literal ({parts})", f"{literal:.1f}", ""
    yield "airsweep", f"{ours:.3f}", f"{literal / ours:.1f}×"
    two = apart(_ours, setting, 2)
    yield "airsweep on two threads, wall time", f"{two:.3f}", f"{literal / two:.1f}×"


def _ours(setting: Setting, threads: int) -> float:
    simulation, rounds = setting.simulation(), 10 if setting.quick else 20
    simulation.source.threads = threads
    clock = time.process_time if threads == 1 else time.perf_counter
    started = clock()
    advance(simulation, rounds)
    return (clock() - started) / rounds


def _literal(setting: Setting, weights: Real, batches: Indices) -> tuple[float, float, float]:
    from benchmarks.baselines import PlainTorch, literal_link

    config = prepare(setting.config(sparsity=2) if setting.quick else setting.config()).config
    engine, found = PlainTorch(*papers_task(setting), "tuned"), []
    engine.train(weights, batches[:1, :1], config.local_lr, [])
    return (
        cpu_seconds(lambda: found.append(engine.train(weights, batches, config.local_lr, []))),
        cpu_seconds(literal_link, config, found[0]),
        cpu_seconds(engine.logits, weights) / config.eval_every,
    )
