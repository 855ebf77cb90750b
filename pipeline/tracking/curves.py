"""Which of a run's metrics MLflow gets: a few curves, at the evaluated rounds."""

import math
from statistics import fmean
from typing import Any

from pipeline.scores import OWN
from pipeline.store.metrics import reported_rows
from pipeline.store.sweep import Run
from sim.measures import METRICS

Points = dict[int, dict[str, float]]  # by round, then by name

# The mirror keeps a digest of the points, so another order would make MLflow's runs anew.
_ORDER = dict.fromkeys(("accuracy", "validation_accuracy", *METRICS))
_MIRRORED = [name for name in _ORDER if "mlflow" not in METRICS[name].left_out_of]


def points_of(run: Run) -> Points:
    metrics = run.metrics()
    columns = {name: metrics[name] for name in metrics.column_names}
    reported = reported_rows(metrics, run.parameters).tolist()
    rows = ({name: column[row].as_py() for name, column in columns.items()} for row in reported)
    return {row["round"]: _point(row) for row in rows}


def _point(row: dict[str, Any]) -> dict[str, float]:
    values = dict(_logged(name, row[name]) for name in _MIRRORED)
    values |= {name: value for name, value in row.items() if name.startswith(OWN)}
    return {name: float(v) for name, v in values.items() if v is not None and math.isfinite(v)}


def _logged(name: str, value: Any) -> tuple[str, float | None]:
    """A list becomes one number, as worst_class_accuracy."""
    metric = METRICS[name]
    if not metric.of_a_list:
        return name, value
    known = [each for each in value or () if each is not None]
    worst = min if metric.better == "higher" else max
    one = None if not known else fmean(known) if metric.of_a_list == "mean" else worst(known)
    return f"{metric.of_a_list}_{name}", one
