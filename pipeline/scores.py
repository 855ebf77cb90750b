"""The numbers that sum up a run, and what can be drawn. All follow from `sim/measures.py`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from sim.measures import HEADLINE, METRICS, SO_FAR, TASKS, TOTALS, Metric
from sim.parameters.config import DEFAULTS

OWN = "metrics."  # before the name of a number that a part reports itself


class Score(NamedTuple):
    """A column of the tables: one number for each finished run."""

    of: str  # the metric
    summary: str  # one of `SUMMARIES`, or "late" or "variability"

    @property
    def metric(self) -> Metric:
        return METRICS[self.of]


def score_name(name: str) -> str:
    """As in final_accuracy. A metric of every round gives its score its own name."""
    metric = METRICS[name]
    return f"final_{name}" if metric.evaluated and metric.summary == "last" else name


_DECLARED = {
    **{score_name(key): Score(key, x.summary) for key, x in METRICS.items() if x.summary},
    f"late_{HEADLINE}": Score(HEADLINE, "late"),
    "variability": Score(HEADLINE, "variability"),
}
# Released tables begin with these, in this order. The others follow as they are declared.
FIRST_SCORES = ("final_accuracy", "final_loss", "late_accuracy", "variability", "aggregation_nmse")
_NEXT_SCORES = ("channel_uses", "symbol_nmse", "predicted_nmse")
SCORES = {name: _DECLARED[name] for name in (*FIRST_SCORES, *_NEXT_SCORES, *_DECLARED)}

COSTS = ("round", *TOTALS, *SO_FAR)  # the x axes of curves
TO_TARGET = ("rounds_to_target", *(f"{name}_to_target" for name in TOTALS))  # as COSTS begin
CURVES = tuple(key for key, x in METRICS.items() if x.summary and not (x.total or x.predicts))
LINK_SCORES = tuple(name for name, score in SCORES.items() if score.metric.of_the_link)
CLOSED_FORMS = {x.predicts: key for key, x in METRICS.items() if x.predicts}  # by what they predict
LAST = f"last_{HEADLINE}"  # in the summary of a run that may be unfinished
OF_THE_LINK_ALONE = "aggregation_nmse"  # the score that decides where nothing is trained


def task_of(parameters: Mapping[str, Any]) -> str:
    """Of a stored run. Older runs and those of the link alone have the default's columns."""
    return str(parameters.get("task") or DEFAULTS["task"])


def deciding_score(parameters: Mapping[str, Any]) -> str:
    """The one by which [tune] chooses among such runs."""
    if not parameters.get("model"):
        return OF_THE_LINK_ALONE
    task = TASKS[task_of(parameters)]
    return score_name(task.validation if parameters.get("validation_fraction") else task.headline)


def tasks_of(runs: Iterable[Mapping[str, Any]]) -> list[str]:
    """By the runs' parameters, in the order of TASKS."""
    found = set(map(task_of, runs)) or {task_of({})}
    return [task for task in TASKS if task in found]


def of_other_tasks(tasks: Iterable[str]) -> set[str]:
    """The metrics and scores that none of these tasks has. Their tables leave those out."""
    metrics = {name for name, metric in METRICS.items() if metric.task not in (None, *tasks)}
    scores = {name for name, score in SCORES.items() if score.of in metrics}
    return metrics | scores | ({LAST} if HEADLINE in metrics else set())
