"""The points of one line of a figure, from the settings on it."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pipeline.report.analysis.outcomes import CURVE_ROWS, Outcome
from pipeline.report.analysis.statistics import Floats, Mean, mean_of, sinr_db, smoothed
from pipeline.report.analysis.study import Setting, Values
from pipeline.scores import CLOSED_FORMS
from pipeline.sweeps.figure_table import FigureRequest
from sim.measures import CONVERSIONS, SO_FAR


class Datum(NamedTuple):
    x: Any
    mean: Mean
    setting: Setting
    closed_form: float = math.nan


@dataclass(frozen=True)
class Line:
    values: Values  # what sets it apart in its panel
    settings: list[Setting]
    points: list[Datum]
    flat: bool = False  # x has no effect on it, so it spans the panel
    partial: bool = False  # one run that has not finished, since no seed has
    y: str = ""  # its metric, in a figure that has several

    @property
    def scheme(self) -> str:
        return str(self.settings[0].values["scheme"])

    @property
    def identity(self) -> tuple[tuple[str, Any], ...]:
        return *self.values.items(), ("y", self.y)

    @property
    def has_values(self) -> bool:
        return any(math.isfinite(point.mean.value) for point in self.points)


def make_lines(
    request: FigureRequest, values: Values, settings: list[Setting], xs: list[Any]
) -> list[Line]:
    """One for each y that the settings have, and at least one.

    `xs` are the values of x, if that is a parameter. If not, there is just one setting.
    """
    if not request.beside:
        return [_line(request, values, settings, xs)]
    lines = [replace(_line(replace(request, y=y), values, settings, xs), y=y) for y in request.ys]
    return [line for line in lines if line.has_values] or lines[:1]


def _line(request: FigureRequest, values: Values, settings: list[Setting], xs: list[Any]) -> Line:
    if request.x in CURVE_ROWS:
        return _curve(request, values, settings[0])
    if request.x == "class":
        means = _means([run.class_accuracy for run in settings[0].finished], request.look.band)
        return Line(values, settings, [Datum(x, m, settings[0]) for x, m in enumerate(means)])
    if request.x == "client":
        return Line(values, settings, _sinr_points(settings[0], request.look.band))
    at = {x_value(setting, request.x): setting for setting in settings}
    flat = list(at) == [None]
    scored = {x: _score(request, setting) for x, setting in at.items()}
    if flat:
        return Line(values, settings, [scored[None]._replace(x=x) for x in xs], flat=True)
    return Line(values, settings, [scored[x]._replace(x=x) for x in xs if x in at])


def _score(request: FigureRequest, setting: Setting) -> Datum:
    runs = setting.finished
    predicted = [run.score(CLOSED_FORMS[request.y]) for run in runs if request.y in CLOSED_FORMS]
    mean = mean_of([run.score(request.y, request.target) for run in runs], request.look.band)
    return Datum(None, mean, setting, mean_of(predicted).value)


def x_value(setting: Setting, key: str) -> Any:
    value = setting.values[key] if key in setting.values else setting.stored(key)
    return tuple(value) if isinstance(value, list) else value


def _curve(request: FigureRequest, values: Values, setting: Setting) -> Line:
    runs = setting.finished or [max(setting.outcomes, key=lambda run: run.evaluated_round)]
    between = all(run.is_hidden_by_evaluations(request.y) for run in runs)
    xs = np.mean(_at_common_rounds(runs, request.x, between), axis=0).tolist()
    counted = CONVERSIONS[request.x].of if request.x in CONVERSIONS else None
    is_free = counted is not None and not any(run.row(counted).any() for run in runs)
    if is_free or (request.x in SO_FAR and np.isnan(xs).all()):  # as ε without privacy
        xs = [0.0] * len(xs)
    curves = [smoothed(x, request.look.smooth) for x in _at_common_rounds(runs, request.y, between)]
    means = _means(curves, request.look.band)
    # Runs of format 1 have no energy.
    points = [Datum(x, m, setting) for x, m in zip(xs, means, strict=True) if math.isfinite(x)]
    if between:  # a line is not drawn across gaps
        points = [point for point in points if math.isfinite(point.mean.value)]
    # A scheme that uses no channel has no curve against channel uses or energy, only a level.
    flat = request.x != "round" and len(xs) > 1 and not any(xs)
    partial = bool(points) and not setting.finished
    return Line(values, [setting], points[-1:] if flat else points, flat, partial)


def _at_common_rounds(runs: list[Outcome], name: str, between: bool) -> list[Floats]:
    """Every point of a curve is a mean over the same seeds."""
    rounds = [run.row("round", between) for run in runs]
    common = functools.reduce(np.intersect1d, rounds)
    pairs = zip(runs, rounds, strict=True)
    return [run.row(name, between)[np.searchsorted(own, common)] for run, own in pairs]


def _sinr_points(setting: Setting, band: str) -> list[Datum]:
    nmse = _means([run.client_nmse for run in setting.finished], band)
    with np.errstate(divide="ignore"):
        predicted = _means([1 / run.predicted_sinr for run in setting.finished])
    if len(predicted) != len(nmse):
        predicted = [Mean()] * len(nmse)
    return [
        Datum(client, sinr_db(nmse[client]), setting, sinr_db(predicted[client]).value)
        for client in range(len(nmse))
    ]


def _means(seeds: list[Floats], band: str = "interval") -> list[Mean]:
    if len({len(values) for values in seeds}) != 1:
        return []
    return [mean_of(values, band) for values in np.transpose(seeds).tolist()]
