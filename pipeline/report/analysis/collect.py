"""One pass over the run folders, which gives the content of metrics.parquet and summary.parquet."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from pipeline.errors import last_line
from pipeline.report.analysis.outcomes import Outcome, outcome_of
from pipeline.scores import FIRST_SCORES, LAST, SCORES, tasks_of
from pipeline.store import metrics
from pipeline.store.plan import Plan
from pipeline.store.sweep import Run
from sim.measures import HEADLINE

_RESULTS = pa.schema(
    [(name, pa.float64()) for name in (*FIRST_SCORES, LAST)]
    + [(name, pa.int64()) for name in ("evaluated_round", "rounds_done", "channel_uses")]
    + [("seconds", pa.float64()), ("error", pa.string())]
    + [(name, pa.float64()) for name in SCORES if name not in (*FIRST_SCORES, "channel_uses")]
)
# These bound the memory that a large sweep takes.
_BATCH_BYTES = 16 * 2**20
_BATCH_RUNS = 500
_CURVE_POINTS = 2_000_000


def _schema(runs: list[Run]) -> pa.Schema:
    schema = metrics.schema_with(field for run in runs for field in run.folder.metrics_schema())
    return metrics.for_tasks(schema, tasks_of(run.parameters for run in runs))


def metric_rows(runs: list[Run]) -> Iterator[pa.Table]:
    """What `collect` hands to its sink."""
    schema = _schema(runs)
    return (_row_group(batch, schema) for batch in _batches(runs))


def collect(
    plan: Plan, runs: list[Run], targets: Sequence[float], sink: Callable[[pa.Table], object] | None
) -> tuple[list[Outcome], pa.Table]:
    """The outcomes and the summary. `sink` is handed the metrics, a row group at a time."""
    max_points = max(20, _CURVE_POINTS // max(1, len(runs)))
    schema = _schema(runs)
    outcomes, results = [], []
    for batch in _batches(runs):
        if sink:
            sink(_row_group(batch, schema))
        for run, table in batch:
            outcomes.append(outcome_of(_as_readable(run, table), table, targets, max_points))
            results.append(_results(run, table, outcomes[-1]))

    summary = plan.runs.add_column(
        1, "status", pa.array([o.run_status for o in outcomes], pa.string())
    )
    if roles := plan.roles():
        summary = summary.add_column(2, "role", pa.array(roles))
    usual = metrics.for_tasks(_RESULTS, tasks_of(run.parameters for run in runs))
    for field in (*usual, *map(schema.field, metrics.own_summaries(schema))):
        summary = summary.append_column(
            field, pa.array([row.get(field.name) for row in results], field.type, from_pandas=True)
        )
    for index, last_round in _past_the_common_end(outcomes).items():
        table = runs[index].metrics().slice(0, last_round + 1)
        outcomes[index] = outcome_of(runs[index], table, targets, max_points)
    return outcomes, summary


def _batches(runs: list[Run]) -> Iterator[list[tuple[Run, pa.Table]]]:
    """Each becomes a row group, since one group a run would be slow to write and to read."""
    batch: list[tuple[Run, pa.Table]] = []
    size = 0
    for run in runs:
        table = run.metrics()
        batch.append((run, table))
        size += table.get_total_buffer_size()
        if len(batch) == _BATCH_RUNS or size >= _BATCH_BYTES or run is runs[-1]:
            yield batch
            batch, size = [], 0


def _row_group(batch: list[tuple[Run, pa.Table]], schema: pa.Schema) -> pa.Table:
    labelled = (
        metrics.conformed(table, schema).add_column(0, "run_id", pa.repeat(run.run_id, len(table)))
        for run, table in batch
    )
    return pa.concat_tables(labelled).combine_chunks()


def _as_readable(run: Run, table: pa.Table) -> Run:
    """A run whose metrics were damaged after it ended must not pass for finished."""
    if run.state.status == "finished" and len(table) <= run.parameters["rounds"]:
        return dataclasses.replace(run, state=dataclasses.replace(run.state, status="interrupted"))
    return run


def _results(run: Run, table: pa.Table, outcome: Outcome) -> dict[str, Any]:
    evaluated = outcome.curve.size > 0 and metrics.is_trained(run.parameters)
    return outcome.scores | {
        LAST: outcome.row(HEADLINE)[-1] if evaluated else math.nan,
        "evaluated_round": outcome.evaluated_round if evaluated else None,
        "rounds_done": max(0, len(table) - 1),
        "channel_uses": table["channel_uses"][-1].as_py() if len(table) else None,
        "seconds": run.state.seconds,
        "error": last_line(run.state.error or "") or None,
    }


def _past_the_common_end(outcomes: list[Outcome]) -> dict[int, int]:
    """The runs to cut, each with its new last round, so that like is compared with like.

    After `rounds` is lowered to 15, an old run was last evaluated at 10 and a new one at 15.
    """
    finished = {
        index: (outcome.parameters["rounds"], outcome.parameters["eval_every"])
        for index, outcome in enumerate(outcomes)
        if outcome.status == "finished" and metrics.is_trained(outcome.parameters)
    }
    ends: dict[tuple[int, int], int] = {}
    for index, schedule in finished.items():
        ends[schedule] = min(ends.get(schedule, schedule[0]), outcomes[index].evaluated_round)
    return {i: ends[key] for i, key in finished.items() if outcomes[i].evaluated_round > ends[key]}
