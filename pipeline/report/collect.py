"""One pass over the run folders, which writes metrics.parquet and summary.parquet."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.report.formats import parquet_bytes
from pipeline.report.outcomes import CURVE_ROWS, Outcome, outcome_of
from pipeline.report.outputs import replacing
from pipeline.report.requests import SCORES
from pipeline.store import metrics
from pipeline.store.files import write_atomically
from pipeline.store.plan import Plan
from pipeline.store.sweep import Run, SweepFolder

_METRICS = metrics.SCHEMA.insert(0, pa.field("run_id", pa.string()))
_RESULTS = pa.schema(
    [(name, pa.float64()) for name in (*SCORES, "last_accuracy")]
    + [(name, pa.int64()) for name in ("evaluated_round", "rounds_done", "channel_uses")]
    + [("seconds", pa.float64()), ("error", pa.string())]
)
# These bound the memory that a large sweep takes.
_BUFFERED_BYTES = 16 * 2**20
_BUFFERED_RUNS = 500
_CURVE_POINTS = 2_000_000


def collect(
    folder: SweepFolder, plan: Plan, runs: list[Run], targets: Sequence[float]
) -> list[Outcome]:
    max_points = max(20, _CURVE_POINTS // max(1, len(runs)))
    outcomes = []
    results = []
    with replacing(folder.metrics_file) as file, _MetricsWriter(file) as writer:
        for run in runs:
            table = run.metrics()
            outcome = outcome_of(_as_readable(run, table), table, targets, max_points)
            writer.add(run.run_id, table)
            outcomes.append(outcome)
            results.append(_results(run, table, outcome))
    summary = plan.runs.add_column(1, "status", pa.array([o.status for o in outcomes], pa.string()))
    for field in _RESULTS:
        summary = summary.append_column(
            field, pa.array([row.get(field.name) for row in results], field.type, from_pandas=True)
        )
    write_atomically(folder.summary_file, parquet_bytes(summary))

    for index, last_round in _past_the_common_end(outcomes).items():
        table = runs[index].metrics().slice(0, last_round + 1)
        outcomes[index] = outcome_of(runs[index], table, targets, max_points)
    return outcomes


class _MetricsWriter(pq.ParquetWriter):
    """Gathers runs into row groups, since one group a run would be slow to write and read."""

    def __init__(self, file: Any) -> None:
        self._pending: list[pa.Table] = []
        self._pending_bytes = 0
        super().__init__(file, _METRICS, compression="zstd", use_dictionary=["run_id"])

    def add(self, run_id: str, table: pa.Table) -> None:
        self._pending.append(table.add_column(0, "run_id", pa.repeat(run_id, len(table))))
        self._pending_bytes += table.get_total_buffer_size()
        if len(self._pending) >= _BUFFERED_RUNS or self._pending_bytes >= _BUFFERED_BYTES:
            self._flush()

    def close(self) -> None:
        self._flush()
        super().close()

    def _flush(self) -> None:
        tables, self._pending, self._pending_bytes = self._pending, [], 0
        if tables:
            self.write_table(pa.concat_tables(tables).combine_chunks())


def _as_readable(run: Run, table: pa.Table) -> Run:
    """A run whose metrics were damaged after it ended must not pass for finished."""
    if run.state.status == "finished" and len(table) <= run.parameters["rounds"]:
        return dataclasses.replace(run, state=dataclasses.replace(run.state, status="interrupted"))
    return run


def _results(run: Run, table: pa.Table, outcome: Outcome) -> dict[str, Any]:
    evaluated = outcome.curve.size > 0
    error_lines = (run.state.error or "").strip().splitlines()
    return outcome.scores | {
        "last_accuracy": outcome.curve[CURVE_ROWS.index("accuracy"), -1] if evaluated else math.nan,
        "evaluated_round": outcome.evaluated_round if evaluated else None,
        "rounds_done": max(0, len(table) - 1),
        "channel_uses": table["channel_uses"][-1].as_py() if len(table) else None,
        "seconds": run.state.seconds,
        "error": error_lines[-1] if error_lines else None,
    }


def _past_the_common_end(outcomes: list[Outcome]) -> dict[int, int]:
    """The runs to cut, each with its new last round, so that like is compared with like.

    After `rounds` is lowered to 15, an old run was last evaluated at 10 and a new one at 15.
    """
    finished = {
        index: (outcome.parameters["rounds"], outcome.parameters["eval_every"])
        for index, outcome in enumerate(outcomes)
        if outcome.status == "finished"
    }
    ends: dict[tuple[int, int], int] = {}
    for index, schedule in finished.items():
        ends[schedule] = min(ends.get(schedule, schedule[0]), outcomes[index].evaluated_round)
    return {i: ends[key] for i, key in finished.items() if outcomes[i].evaluated_round > ends[key]}
