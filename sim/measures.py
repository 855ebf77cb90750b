"""Every metric, declared once. Columns, MLflow, tables and figures follow from this file."""

import math
import typing
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from sim import observations
from sim.own_metrics import Summary


@dataclass(frozen=True)
class Metric:
    """Stands in the annotation of a field of `Record`, which gives its name and its type."""

    label: str
    unit: str
    # From the round's `Evaluation` if it is `evaluated`, and else from its `Exchange`.
    measure: Callable[[Any], Any]
    evaluated: bool = False  # measured only in the rounds in which the model is evaluated
    # `measure` gives what a round adds. A total is a cost: an x axis, and the price of a target.
    total: bool = False
    summary: Summary | None = "mean"  # what tables take of a run's rounds
    better: Literal["higher", "lower"] | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    scale: float = 1.0  # from the stored value to the one that is shown
    pattern: str = ".3g"
    of_a_list: Literal["mean", "worst"] | None = None  # the one number that stands for a list
    predicts: str | None = None  # the metric of which it is the closed form
    of_the_link: bool = False  # it takes the place of accuracy where nothing is trained
    left_out_of: Collection[Literal["differences", "page", "mlflow"]] = ()  # in the report

    def worst(self) -> float:
        return self.bounds[0] if self.better == "higher" else self.bounds[1]


def _evaluated(label: str, unit: str, measure: Callable[[Any], Any], **rest: Any) -> Metric:
    return Metric(label, unit, measure, **{"evaluated": True, "summary": "last", **rest})


def _accuracy(label: str, measure: Callable[[Any], Any], **rest: Any) -> Metric:
    shown: dict[str, Any] = {"better": "higher", "bounds": (0, 1), "scale": 100, "pattern": ".1f"}
    return _evaluated(label, "%", measure, **shown, **rest)


def _cost(label: str, unit: str, measure: Callable[[Any], Any]) -> Metric:
    shown: dict[str, Any] = {"pattern": ",.0f", "left_out_of": {"differences", "page"}}
    return Metric(label, unit, measure, total=True, summary="last", better="lower", **shown)


def _link_error(label: str, measure: Callable[[Any], Any], **rest: Any) -> Metric:
    return Metric(label, "ratio", measure, better="lower", of_the_link=True, **rest)


@dataclass(frozen=True)
class Record:
    """One round's metrics. A value is None where it was not measured.

    Attributes:
        round: The round's number. Round 0 is the untrained model.
        accuracy: On the test set, from 0 to 1.
        loss: The mean cross-entropy on the test set, in nats.
        class_accuracy: One for each class, None for a class with no test examples.
        channel_uses: Symbols so far, pilots included.
        symbol_nmse: The error after combining: one for each client of the run, None for those
            that sat the round out, or a single one for a sum.
        aggregation_nmse: The error of the server's estimate against the weighted sum of what
            the clients sent.
        energy: Spent so far by all clients, pilots included. A symbol at full power is 1.
        predicted_nmse: The mean of `symbol_nmse` in closed form, where one holds.
        validation_accuracy: On the examples that `validation_fraction` holds out.
        metrics: The parts' own numbers, from `log_metric` and from the scheme's `Estimate`.
    """

    round: int
    accuracy: Annotated[
        float | None, _accuracy("Test accuracy", lambda found: observations.accuracy(found.test))
    ] = None
    loss: Annotated[
        float | None,
        _evaluated(
            "Test loss",
            "nats",
            observations.cross_entropy,
            better="lower",
            pattern=".3f",
            left_out_of={"differences"},
        ),
    ] = None
    class_accuracy: Annotated[
        list[float | None] | None,
        _accuracy(
            "Class accuracy", observations.accuracy_by_class, summary=None, of_a_list="worst"
        ),
    ] = None
    channel_uses: Annotated[int, _cost("Channel uses", "symbols", lambda sent: sent.air.uses)] = 0
    symbol_nmse: Annotated[
        list[float | None] | None,
        _link_error("Symbol NMSE", observations.errors_of_the_symbols, of_a_list="mean"),
    ] = None
    aggregation_nmse: Annotated[
        float | None, _link_error("Aggregation NMSE", observations.error_of_the_update)
    ] = None
    energy: Annotated[
        float | None, _cost("Energy", "symbols at full power", lambda sent: sent.air.energy)
    ] = None
    predicted_nmse: Annotated[
        float | None,
        Metric(
            "Predicted NMSE",
            "ratio",
            observations.predicted_error,
            predicts="symbol_nmse",
            left_out_of={"differences", "page", "mlflow"},
        ),
    ] = None
    validation_accuracy: Annotated[
        float | None,
        _accuracy(
            "Validation accuracy",
            lambda found: observations.accuracy(found.held_out),
            left_out_of={"differences"},
        ),
    ] = None
    metrics: dict[str, float] = field(default_factory=dict, hash=False)
    # A new metric goes here, last, so that no argument or column moves.


_DECLARED = {
    name: typing.get_args(hint)
    for name, hint in typing.get_type_hints(Record, include_extras=True).items()
    if typing.get_origin(hint) is Annotated
}
METRICS: dict[str, Metric] = {name: metric for name, (_, metric) in _DECLARED.items()}
TYPES: dict[str, Any] = {name: hint for name, (hint, _) in _DECLARED.items()}
EVALUATED = tuple(name for name, metric in METRICS.items() if metric.evaluated)
TOTALS = tuple(name for name, metric in METRICS.items() if metric.total)

HEADLINE = "accuracy"  # what figures show by default, and what a target is set for
# [tune] goes by the first of these whose parameter is set and has an effect: (that parameter, the
# words for what has chosen).
TUNED_BY = {
    "validation_accuracy": ("validation_fraction", "the validation split"),
    "accuracy": ("model", "the test set"),
    "aggregation_nmse": ("scheme", "the aggregation NMSE"),
}


def measured(observed: Any, *, evaluated: bool) -> dict[str, Any]:
    """All metrics of an `Evaluation`, or of an `Exchange`."""
    chosen = {name: each for name, each in METRICS.items() if each.evaluated == evaluated}
    return {name: metric.measure(observed) for name, metric in chosen.items()}
