"""Several ways to train one model, timed on the same clients.

Each contender has its own process. They take turns client by client, so that a machine whose
speed drifts treats them alike.
"""

import contextlib
import functools
import shutil
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from benchmarks.measure import Setting, cpu_seconds, new_process
from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.learning.engine import ENGINES, make_engine
from sim.learning.models import Model

Task = Callable[[Setting], tuple[Model, Dataset]]
Contender = tuple[str, dict[str, str]]  # an engine or a baseline, and its environment
# PyTorch spends much of its time on page faults unless glibc is told to keep freed memory.
KEEP_MEMORY = dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(2**30))
PYTORCH: dict[str, Contender] = {
    "plain": ("eager", {}),
    "tuned": ("tuned", KEEP_MEMORY),
    **({"`torch.compile`": ("inductor", KEEP_MEMORY)} if shutil.which("c++") else {}),
}
_LAPS = 3


def race(
    setting: Setting,
    task: Task,
    contenders: Mapping[str, Contender],
    weights: Real,
    batches: Indices,
) -> dict[str, float]:
    """Each one's seconds for all of `batches`, in the median lap."""
    laps: list[dict[str, float]] = []
    with contextlib.ExitStack() as stack:
        processes = {n: stack.enter_context(new_process(**x[1])) for n, x in contenders.items()}
        for clients in (batches[:1], *[batches] * (1 if setting.quick else _LAPS)):
            laps.append(dict.fromkeys(contenders, 0.0))
            for steps in clients:
                updates = []
                for name, process in processes.items():
                    job = process.submit(_train, setting, task, contenders[name][0], weights, steps)
                    took, update = job.result()
                    laps[-1][name] += took
                    updates.append(update)
                _check_agreement(updates)
    # The first lap only warms up.
    return {name: float(np.median([lap[name] for lap in laps[1:]])) for name in contenders}


def _train(
    setting: Setting, task: Task, kind: str, weights: Real, steps: Indices
) -> tuple[float, Real]:
    trainer, found = _trainer(setting, task, kind), []
    took = cpu_seconds(lambda: found.append(trainer.train(weights, steps[None], 0.01, [0])))
    return took, found[0]


@functools.cache
def _trainer(setting: Setting, task: Task, kind: str) -> Any:
    if kind in (*ENGINES, "auto"):
        return make_engine(kind, *task(setting))
    if kind == "jax":
        from benchmarks.jax_baseline import JaxPerceptron

        return JaxPerceptron(*task(setting))
    from benchmarks.baselines import PlainTorch

    return PlainTorch(*task(setting), kind)


def _check_agreement(updates: list[Real]) -> None:
    """A race counts only if all did the same work. Rounding may tip a few near-ties."""
    error = max(np.linalg.norm(update - updates[0]) for update in updates)
    if not error <= 2e-2 * np.linalg.norm(updates[0]):
        raise RuntimeError("the contenders computed different updates")
