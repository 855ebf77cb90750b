"""Which of a run's metrics MLflow gets: a few curves, and the scores that sum them up."""

import itertools
import math
from statistics import fmean
from typing import Any

import numpy as np

from pipeline.parameters import Columns
from pipeline.scores import OWN, score_name, task_of, tasks_of
from pipeline.store.metrics import is_trained, numbers, reported_rows
from pipeline.store.sweep import Run
from sim.measures import METRICS, TASKS

Points = dict[int, dict[str, float]]  # by round, then by name

# The mirror keeps a digest of the points, so another order would make MLflow's runs anew.
_ORDER = dict.fromkeys(("accuracy", "validation_accuracy", *METRICS))
_MIRRORED = [name for name in _ORDER if "mlflow" not in METRICS[name].left_out_of]
# A table of MLflow shows a curve's last point, where the report has the mean over all rounds.
_OVERALL = {f"overall_{name}": name for name in _MIRRORED if METRICS[name].of_the_link}


def headlines(columns: Columns) -> list[str]:
    """The metrics that say most about the runs that have these parameters."""
    pairs = itertools.zip_longest(columns.get("updates", [None]), columns.get("task", []))
    runs = [{"updates": updates, "task": task} for updates, task in set(pairs)]
    trained = list(filter(is_trained, runs))
    of_tasks = [TASKS[task].headline for task in tasks_of(trained)] if trained else []
    return [*of_tasks, *(_OVERALL if len(trained) < len(runs) else [])]


def scores_of(run: Run, points: Points) -> dict[str, float]:
    """As in the report's summary. They are NaN unless the run is finished."""
    headline = TASKS[task_of(run.parameters)].headline
    scores = dict.fromkeys((score_name(headline), *_OVERALL), math.nan)
    if run.state.status != "finished" or not max(points, default=0):  # 0 is untrained
        return scores
    if is_trained(run.parameters):
        return scores | {score_name(headline): points[max(points)].get(headline, math.nan)}
    metrics = run.metrics()
    for score, name in _OVERALL.items():
        if not np.isnan(values := numbers(metrics, name)).all():
            scores[score] = float(np.nanmean(values))
    return scores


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
