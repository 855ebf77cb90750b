"""Every metric, declared once. Columns, MLflow, tables and figures follow from this file."""

import math
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, NamedTuple

from sim import observations
from sim.own_metrics import Summary


class Conversion(NamedTuple):
    """From another total to physical units, which stored runs can be given at any time."""

    of: str
    factor: Callable[[float, float], float]  # given full power in watts and the bandwidth in hertz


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
    # `measure` is handed the run's `UpdateSource` after each round. It never falls: an x axis.
    so_far: bool = False
    conversion: Conversion | None = None  # for a total that is not measured itself
    task: str | None = None  # the only one that has it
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
    return _evaluated(label, "%", measure, task="classification", **shown, **rest)


def _loss(label: str, measure: Callable[[Any], Any], **rest: Any) -> Metric:
    return _evaluated(label, "", measure, better="lower", pattern=".4g", **rest)


def _cost(label: str, unit: str, measure: Callable[[Any], Any]) -> Metric:
    shown: dict[str, Any] = {"pattern": ",.0f", "left_out_of": {"differences", "page"}}
    return Metric(label, unit, measure, total=True, summary="last", better="lower", **shown)


def _physical(label: str, unit: str, conversion: Conversion) -> Metric:
    return replace(_cost(label, unit, lambda _: None), pattern=".3g", conversion=conversion)


def _link_error(label: str, measure: Callable[[Any], Any], **rest: Any) -> Metric:
    return Metric(label, "ratio", measure, better="lower", of_the_link=True, **rest)


@dataclass(frozen=True)
class Record:
    """The metrics of one round, which are also the columns of metrics.parquet.

    A value is None where it was not measured. Accuracies and losses are measured only in rounds in
    which the model is evaluated. An NMSE is a normalised mean square error, ‖x̂ − x‖² / ‖x‖².

    Attributes:
        round: The round's number. Round 0 is the untrained model.
        accuracy: The share of the test set that the model gets right, from 0 to 1.
        loss: The mean loss on the test set: the cross-entropy in nats, or in regression half the
            squared error.
        class_accuracy: A list with the test accuracy of each class. A class with no test examples
            has no value.
        channel_uses: The symbols sent so far, pilots included. All clients send in the same ones.
        symbol_nmse: A list with the NMSE of each client's symbols after combining. A client that
            was silent has no value. For a scheme that receives only the sum, it has one entry.
        aggregation_nmse: The NMSE of the server's estimate, against the weighted sum of what the
            clients sent after sparsifying.
        energy: The energy that all clients have spent so far, pilots included. One symbol at full
            power is 1.
        predicted_nmse: The mean of `symbol_nmse` in closed form, where one holds.
        validation_accuracy: The accuracy on the examples that `validation_fraction` holds out.
        metrics: Your parts' own numbers by name, from `log_metric` and the scheme's `Estimate`.
        epsilon: The largest privacy loss ε of any client so far, under a `privacy` that counts it.
        validation_loss: The loss on the examples that `validation_fraction` holds out.
        train_loss: The objective that the clients minimise, if `evaluate_training` is true.
        optimality_gap: How far the training objective is above its least value, if the data set
            gives its optimum.
        energy_j: `energy` in joules, if the run has `transmit_power_dbm`.
        airtime_s: `channel_uses` in seconds, if the run has `transmit_power_dbm`.
    """

    round: int
    accuracy: Annotated[
        float | None, _accuracy("Test accuracy", lambda found: observations.accuracy(found.test))
    ] = None
    loss: Annotated[
        float | None,
        _loss("Test loss", lambda x: observations.loss(x.test), left_out_of={"differences"}),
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
    epsilon: Annotated[
        float | None,
        Metric(
            "Privacy loss ε",
            "",
            lambda source: source.epsilon,
            so_far=True,
            summary="last",
            better="lower",
            left_out_of={"differences"},
        ),
    ] = None
    validation_loss: Annotated[
        float | None,
        _loss(
            "Validation loss",
            lambda found: observations.loss(found.held_out),
            left_out_of={"differences"},
        ),
    ] = None
    train_loss: Annotated[float | None, _loss("Train loss", lambda found: found.train_loss)] = None
    optimality_gap: Annotated[
        float | None, _loss("Optimality gap", lambda found: found.optimality_gap)
    ] = None
    energy_j: Annotated[
        float | None, _physical("Energy", "J", Conversion("energy", lambda watts, hz: watts / hz))
    ] = None
    airtime_s: Annotated[
        float | None, _physical("Airtime", "s", Conversion("channel_uses", lambda _, hz: 1 / hz))
    ] = None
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
CONVERSIONS = {name: metric.conversion for name, metric in METRICS.items() if metric.conversion}
COUNTED = tuple(name for name in TOTALS if name not in CONVERSIONS)
SO_FAR = tuple(name for name, metric in METRICS.items() if metric.so_far)


class TaskMetrics(NamedTuple):
    headline: str  # on the test set: what figures and the terminal show by default
    validation: str  # the same on the examples that are held out, by which [tune] chooses


TASKS = {
    "classification": TaskMetrics("accuracy", "validation_accuracy"),
    "regression": TaskMetrics("loss", "validation_loss"),
}
HEADLINE = TASKS["classification"].headline  # what a target is set for


def measured(observed: Any, task: str, *, evaluated: bool) -> dict[str, Any]:
    """All of a task's metrics of an `Evaluation`, or of an `Exchange`."""
    return {
        name: metric.measure(observed)
        for name, metric in METRICS.items()
        if metric.evaluated == evaluated and metric.task in (None, task) and not metric.so_far
    }


def conversion_factor(name: str, parameters: Mapping[str, Any]) -> float | None:
    """For one of CONVERSIONS. None unless the run has its power in physical units."""
    if (power_dbm := parameters.get("transmit_power_dbm")) is None:
        return None
    return CONVERSIONS[name].factor(10 ** (power_dbm / 10 - 3), parameters["bandwidth_hz"])


def in_physical_units(totals: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Each of CONVERSIONS that is known. The totals may be numbers or arrays."""
    return {
        name: totals[conversion.of] * factor
        for name, conversion in CONVERSIONS.items()
        if (factor := conversion_factor(name, parameters)) and totals[conversion.of] is not None
    }


def measured_so_far(source: Any) -> dict[str, Any]:
    return {name: METRICS[name].measure(source) for name in SO_FAR}
