"""What `airsweep plan` says of a sweep: its runs, their states, and what is left to pay."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from pipeline.running.progress import describe_counts, describe_duration
from pipeline.store.lock import holder
from pipeline.store.run import DONE, RunState
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps import Sweep
from sim.data import describe
from sim.planning.prepare import Setup

# A round of the paper's BLUE on one core, until the sweep's own runs give a better figure.
_SECONDS_PER_ROUND = 0.25
_MOST_LISTED = 200

Work = Sequence[tuple[Setup, RunState]]


def preview(sweep: Sweep, folder: SweepFolder) -> Iterator[str]:
    """Lines of plain text. Nothing is written."""
    driven = holder(folder.lock_file) is not None
    stored = folder.path.is_dir()
    work = [
        (run, folder.state_of(run.run_id, run.config.rounds, driven) if stored else RunState())
        for run in sweep.runs
    ]
    yield from _table(work)
    states = describe_counts(Counter(state.status for _, state in work))
    yield ""
    yield f"{sweep.name}: {len(work):,} run{'s' * (len(work) > 1)} ({states}) in {folder.path}"
    yield _time_left(work)
    yield _memory(sweep.runs)


def _table(work: Work) -> Iterator[str]:
    keys = _varying([run for run, _ in work])
    rows = [["run_id", "status", "round", *keys]]
    for run, state in work[:_MOST_LISTED]:
        values = run.parameters()
        progress = f"{state.round}/{run.config.rounds}"
        rows.append([run.run_id, state.status, progress, *(_cell(values.get(k)) for k in keys)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
    if len(work) > _MOST_LISTED:
        yield f"and {len(work) - _MOST_LISTED:,} more, which --json lists"


def _varying(runs: Sequence[Setup]) -> list[str]:
    """The parameters that take several values among the runs that use them."""
    first: dict[str, Any] = {}
    varying = {"scheme"}
    for run in runs:
        for key, value in run.parameters().items():
            if first.get(key) is None:
                first[key] = value
            elif value is not None and value != first[key]:
                varying.add(key)
    # No list is a value too: the fading is then spread evenly.
    if len({run.config.fading_db for run in runs if "fading_db" not in run.unused}) > 1:
        varying.add("fading_db")
    return [key for key in first if key in varying and key != "rounds"]


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return f"[{','.join(map(_cell, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value) if str(value).isprintable() else repr(value)


def _time_left(work: Work) -> str:
    left = [
        run.round_cost * (run.config.rounds - state.round)
        for run, state in work
        if state.status not in DONE
    ]
    if not left:
        return "Time: nothing is left to run"
    seconds = sum(state.seconds for _, state in work)
    cost = sum(run.round_cost * state.round for run, state in work)
    speed, basis = _SECONDS_PER_ROUND, "a rough guess"
    if seconds and cost:
        speed, basis = seconds / cost, "from the stored runs' speed"
    hours = sum(left) * speed / 3600
    return (
        f"Time: about {hours:{',.0f' if hours >= 10 else '.2g'}} core-hours left ({basis}); "
        f"the longest run needs {describe_duration(max(left) * speed)} on one core"
    )


def _memory(runs: Sequence[Setup]) -> str:
    worker = max(run.memory_bytes for run in runs)
    data = sum(describe(name).nbytes for name in {run.config.dataset for run in runs})
    return (
        f"Memory: up to about {worker / 2**30:.1f} GiB for each run, "
        f"and {data / 2**20:,.0f} MiB of data on each node"
    )
