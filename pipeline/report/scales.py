"""Limits, ticks and the choice of logarithmic axes. All panels of a page share the y-axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from pipeline.report.charts import Chart, Panel
from pipeline.report.labels import METRICS, axis_label, shorten, value_label
from pipeline.report.outcomes import CURVE_ROWS
from pipeline.report.series import Line
from pipeline.report.statistics import Floats

_TICK_CHARACTER_INCHES = 0.062
_STEPS = [1, 2, 5, 10]


class XScale:
    def __init__(self, chart: Chart) -> None:
        self._key = key = chart.request.x
        self._values = chart.xs
        self.is_curve = key in CURVE_ROWS
        self._named = not all(type(x) in (int, float) for x in chart.xs)
        self.joined = not self._named and key != "client"
        companions = chart.study.companions(key)[:2]
        self.tick_lines = 1 + len(companions)
        self.label = " / ".join(map(axis_label, [key, *companions]))
        self._tick_labels = [_tick_label(chart, x, companions) for x in chart.xs]
        self._all = _extent(chart.lines)
        if key == "channel_uses":
            ends = [line.points[-1].x for line in chart.lines if line.points and not line.partial]
            self._log = _ratio([end for end in ends if end]) > 8
        else:
            self._log = not self._named and len(chart.xs) > 2 and _ratio(chart.xs) >= 10

    def positions(self, line: Line, phase: float) -> Floats:
        """Categories are set a little apart by `phase`, so that their intervals can be read."""
        if self._named:
            return np.array([self._values.index(p.x) for p in line.points]) + 0.5 * (phase - 0.5)
        x = np.array([point.x for point in line.points], float)
        if self._key == "class":
            return x + 0.4 * (phase - 0.5)
        return np.where(x > 0, x, np.nan) if self._log else x

    def apply(self, axes: Axes, panel: Panel, inches: float) -> None:
        if self._log:
            axes.set_xscale("log")
        if self._values:
            self._apply_to_parameter(axes, inches)
            return
        xs = self._all
        if self._key == "round":  # up to where the runs are going, not where they are
            xs = [0, *(s.stored("rounds") for line in panel.lines for s in line.settings)]
        if self._log:
            axes.set_xlim(min(x for x in xs if x > 0), max(xs))
        elif self.is_curve:
            axes.set_xlim(0, max([1, *xs]))
        else:
            axes.set_xlim(-0.6, max([0, *xs]) + 0.6)
        per_inch = 5 if self._key == "class" else 2.2
        _set_ticks(axes.xaxis, round(per_inch * inches), integer=True)

    def _apply_to_parameter(self, axes: Axes, inches: float) -> None:
        places = np.arange(len(self._values)) if self._named else np.array(self._values, float)
        along = np.log(places) if self._log else places
        margin = 0.5 if self._named else 0.06 * np.ptp(along) or 0.5 * abs(along[0]) or 0.5
        limits = np.array([along[0] - margin, along[-1] + margin])
        axes.set_xlim(*(np.exp(limits) if self._log else limits))
        if len(places) > 12 and not self._named and self.tick_lines == 1:
            _set_ticks(axes.xaxis, round(2 * inches), all(type(x) is int for x in self._values))
            return
        at_inches = (along - limits[0]) / np.ptp(limits) * inches
        labels = self._tick_labels
        if self._named:
            room = max(5, int(inches / len(labels) / _TICK_CHARACTER_INCHES))
            labels = ["\n".join(shorten(part, room) for part in x.split("\n")) for x in labels]
        axes.set_xticks(places, without_overlap(labels, at_inches.tolist()))
        axes.xaxis.set_minor_locator(NullLocator())


def without_overlap(labels: Sequence[str], inches: Sequence[float]) -> list[str]:
    """Blanks each tick label that would run into the one before."""
    kept = []
    free_from = -math.inf
    for label, place in zip(labels, inches, strict=True):
        half = _TICK_CHARACTER_INCHES * max(map(len, label.split("\n"))) / 2
        fits = place - half >= free_from
        kept.append(label if fits else "")
        free_from = place + half + 0.02 if fits else free_from
    return kept


def set_y_scale(axes: Axes, chart: Chart, inches: float) -> None:
    metric = chart.request.y
    points = [point for line in chart.lines for point in line.points]
    shown = [point.mean.value for point in points] + [point.closed_form for point in points]
    values = np.array(shown) * METRICS[metric].scale
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([0.0])
    low, high = values.min(), values.max()
    if metric == "accuracy":
        axes.set_ylim(*((-3, 103) if chart.request.x == "class" else (0, 100)))
    elif metric != "sinr_db" and "accuracy" not in metric and _ratio([low, high]) > 30:
        axes.set_yscale("log")
        axes.set_ylim(low / 1.5, high * 1.5)
    else:
        # Intervals widen the view, but two wild seeds must not flatten the means.
        reach = 0.3 * (high - low) or 0.1 * abs(high) or 1.0
        ends = np.array([point.mean[1:] for point in points]) * METRICS[metric].scale
        ends = np.clip(ends[np.isfinite(ends)], low - reach, high + reach)
        low, high = ends.min(initial=low), ends.max(initial=high)
        margin = 0.05 * (high - low) or reach
        floor = -math.inf if metric == "sinr_db" else -0.02 * high if low <= 0 else 0
        axes.set_ylim(max(floor, low - margin), min(high + margin, _ceiling(metric)))
    _set_ticks(axes.yaxis, max(5, round(3 * inches)))


def _ceiling(metric: str) -> float:
    return 102 if "accuracy" in metric else math.inf


def _set_ticks(axis: Axis, count: int, integer: bool = False) -> None:
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        subs = (1.0,) if high > 100 * low else (1.0, 3.0)
        axis.set_major_locator(LogLocator(subs=subs, numticks=count + 2))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(MaxNLocator(count, steps=_STEPS, integer=integer, min_n_ticks=1))
    thousands = max(np.abs(axis.get_view_interval())) >= 1e4
    axis.set_major_formatter(FuncFormatter(lambda value, _: _number(value, thousands)))


def _number(value: float, thousands: bool) -> str:
    """Matplotlib's own powers of ten need its maths parser, which is off."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if thousands and size <= abs(value) < 1e12:
            return f"{value / size:g}{suffix}".replace("-", "−")
    return f"{value + 0.0:g}".replace("-", "−")


def _tick_label(chart: Chart, x: Any, companions: list[str]) -> str:
    key = chart.request.x
    parts = [value_label(key, x)]
    for other in companions:
        found = {s.values[other] for s in chart.study.settings if s.values[key] == x} - {None}
        parts.append(value_label(other, found.pop() if found else None))
    return "\n".join(parts)


def _extent(lines: list[Line]) -> list[Any]:
    return [point.x for line in lines for point in line.points]


def _ratio(values: Sequence[float]) -> float:
    return max(values) / min(values) if values and min(values) > 0 else 1.0
