"""One pass over the run folders, which writes metrics.parquet and summary.parquet."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.errors import last_line
from pipeline.report.analysis.outcomes import (
    CURVE_ROWS,
    FIRST_SCORES,
    LATER_SCORES,
    Outcome,
    outcome_of,
)
from pipeline.store import metrics
from pipeline.store.files import replace_with, write_atomically
from pipeline.store.metrics import parquet_bytes
from pipeline.store.plan import Plan
from pipeline.store.sweep import Run, SweepFolder

_METRICS = metrics.SCHEMA.insert(0, pa.field("run_id", pa.string()))
_RESULTS = pa.schema(
    [(name, pa.float64()) for name in (*FIRST_SCORES, "last_accuracy")]
    + [(name, pa.int64()) for name in ("evaluated_round", "rounds_done", "channel_uses")]
    + [("seconds", pa.float64()), ("error", pa.string())]
    + [(name, pa.float64()) for name in LATER_SCORES]
)
# These bound the memory that a large sweep takes.
_BATCH_BYTES = 16 * 2**20
_BATCH_RUNS = 500
_CURVE_POINTS = 2_000_000


def collect(
    folder: SweepFolder, plan: Plan, runs: list[Run], targets: Sequence[float]
) -> list[Outcome]:
    max_points = max(20, _CURVE_POINTS // max(1, len(runs)))

    def write(file: BinaryIO) -> tuple[list[Outcome], list[dict[str, Any]]]:
        found, rows = [], []
        with pq.ParquetWriter(file, _METRICS, compression="zstd", use_dictionary=["run_id"]) as out:
            for batch in _batches(runs):
                out.write_table(_row_group(batch))
                for run, table in batch:
                    found.append(outcome_of(_as_readable(run, table), table, targets, max_points))
                    rows.append(_results(run, table, found[-1]))
        return found, rows

    outcomes, results = replace_with(write, folder.metrics_file)
    summary = plan.runs.add_column(
        1, "status", pa.array([o.run_status for o in outcomes], pa.string())
    )
    for field in _RESULTS:
        summary = summary.append_column(
            field, pa.array([row.get(field.name) for row in results], field.type, from_pandas=True)
        )
    write_atomically(folder.summary_file, parquet_bytes(summary))

    for index, last_round in _past_the_common_end(outcomes).items():
        table = runs[index].metrics().slice(0, last_round + 1)
        outcomes[index] = outcome_of(runs[index], table, targets, max_points)
    return outcomes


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


def _row_group(batch: list[tuple[Run, pa.Table]]) -> pa.Table:
    labelled = (t.add_column(0, "run_id", pa.repeat(run.run_id, len(t))) for run, t in batch)
    return pa.concat_tables(labelled).combine_chunks()


def _as_readable(run: Run, table: pa.Table) -> Run:
    """A run whose metrics were damaged after it ended must not pass for finished."""
    if run.state.status == "finished" and len(table) <= run.parameters["rounds"]:
        return dataclasses.replace(run, state=dataclasses.replace(run.state, status="interrupted"))
    return run


def _results(run: Run, table: pa.Table, outcome: Outcome) -> dict[str, Any]:
    evaluated = outcome.curve.size > 0 and metrics.is_trained(run.parameters)
    return outcome.scores | {
        "last_accuracy": outcome.curve[CURVE_ROWS.index("accuracy"), -1] if evaluated else math.nan,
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
