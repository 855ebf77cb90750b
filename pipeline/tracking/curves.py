"""Which of a run's metrics MLflow gets: a few curves, at the evaluated rounds."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import Any

from pipeline.store.metrics import own_columns, reported_rows
from pipeline.store.sweep import Run

Points = dict[int, dict[str, float]]  # by round, then by name


def points_of(run: Run) -> Points:
    metrics = run.metrics()
    columns = {name: metrics[name] for name in metrics.column_names}
    reported = reported_rows(metrics, run.parameters).tolist()
    rows = ({name: column[row].as_py() for name, column in columns.items()} for row in reported)
    return {row["round"]: _point(row) for row in rows}


def _point(row: dict[str, Any]) -> dict[str, float]:
    symbol_errors = _present(row["symbol_nmse"] or ())
    values = {
        "accuracy": row["accuracy"],
        "validation_accuracy": row["validation_accuracy"],
        "loss": row["loss"],
        "worst_class_accuracy": min(_present(row["class_accuracy"] or ()), default=None),
        "channel_uses": row["channel_uses"],
        "mean_symbol_nmse": fmean(symbol_errors) if symbol_errors else None,
        "aggregation_nmse": row["aggregation_nmse"],
        "energy": row["energy"],
        **{name: row[name] for name in own_columns(row)},
    }
    return {name: float(v) for name, v in values.items() if v is not None and math.isfinite(v)}


def _present(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]
