"""Limits, ticks and the choice of logarithmic axes. All panels of a page share the y-axis."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from pipeline.markup import for_matplotlib, has_formula, length
from pipeline.report.analysis.outcomes import CURVE_ROWS
from pipeline.report.analysis.statistics import Floats
from pipeline.report.figures.charts import Chart, Panel
from pipeline.report.figures.layout import CHARACTER, TEXT_LINE, panel_width
from pipeline.report.figures.series import Line
from pipeline.report.labels import shorten
from pipeline.scores import CURVES
from sim.measures import CONVERSIONS, SO_FAR, TOTALS

_MAX_LABELLED_VALUES = 12
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STEPS = [1, 2, 5, 10]


class XScale:
    def __init__(self, chart: Chart) -> None:
        self._key = key = chart.request.x
        self._values = chart.xs
        self._inches = panel_width(chart)
        self._drawn = [point.x for line in chart.lines for point in line.points]
        self._named = not all(type(x) in (int, float) for x in chart.xs)
        self.is_curve = key in CURVE_ROWS
        self.joined = not self._named and key != "client"
        if key in (*TOTALS, *SO_FAR):
            ends = [line.points[-1].x for line in chart.lines if line.points and not line.partial]
            self._log = _ratio([end for end in ends if end]) > 8
        else:
            self._log = not self._named and len(chart.xs) > 2 and _ratio(chart.xs) >= 10
        look = chart.request.look
        self._limits = None if self._named else look.xlim
        can_be_log = not self._named and any(x > 0 for x in self._drawn)
        self._log = _is_log(self._log, look.xscale, self._limits) and can_be_log

        keys = [key, *chart.study.companions(key)[:2]]
        self.label = " / ".join(map(chart.words.axis, keys))
        self._labels = _tick_labels(chart, keys)
        longest = max((length(part) for parts in self._labels for part in parts), default=0)
        self._upright = self._named and longest * CHARACTER * len(chart.xs) > self._inches
        if self._upright:
            joined = (" / ".join(parts) for parts in self._labels)
            self._labels = [[each if has_formula(each) else shorten(each, 24)] for each in joined]
            self.tick_height = CHARACTER * max(length(parts[0]) for parts in self._labels)
        else:
            self.tick_height = TEXT_LINE * len(keys)

    def positions(self, line: Line, phase: float) -> Floats:
        """Categories are set a little apart by `phase`, so that their intervals can be read."""
        if self._named:
            return np.array([self._values.index(p.x) for p in line.points]) + 0.5 * (phase - 0.5)
        x = np.array([point.x for point in line.points], float)
        if self._key == "class":
            return x + 0.4 * (phase - 0.5)
        return np.where(x > 0, x, np.nan) if self._log else x

    def apply(self, axes: Axes, panel: Panel) -> None:
        if self._log:
            axes.set_xscale("log")
        if self._values:
            self._apply_to_parameter(axes)
            return
        xs = self._drawn
        if self._key == "round":  # up to where the runs are going, not where they are
            xs = [setting.stored("rounds") for line in panel.lines for setting in line.settings]
        if self._limits:
            axes.set_xlim(*self._limits)
        elif self._log:
            least = min(x for x in self._drawn if x > 0)
            axes.set_xlim(least, max(1.001 * least, *xs))
        elif self.is_curve:
            axes.set_xlim(0, max([0, *xs]) or 1)
        else:
            axes.set_xlim(-0.6, max([0, *xs]) + 0.6)
        per_inch = 2.2 if self.is_curve else 5
        is_a_count = self._key not in (*SO_FAR, *CONVERSIONS)
        _set_ticks(axes.xaxis, round(per_inch * self._inches), is_a_count)

    def _apply_to_parameter(self, axes: Axes) -> None:
        places = np.arange(len(self._values)) if self._named else np.array(self._values, float)
        kept = places > 0 if self._log else np.full(len(places), True)
        if self._limits:
            kept &= (places >= self._limits[0]) & (places <= self._limits[1])
        if self._limits and kept.sum() < 2:
            axes.set_xlim(*self._limits)
            _set_ticks(axes.xaxis, round(3 * self._inches))
            return
        places, texts = places[kept], list(itertools.compress(self._labels, kept))
        along = np.log(places) if self._log else places
        margin = 0.5 if self._named else 0.06 * np.ptp(along) or 0.5 * abs(along[0]) or 0.5
        limits = np.array([along[0] - margin, along[-1] + margin])
        if self._limits:
            limits = np.log(self._limits) if self._log else np.array(self._limits)
        axes.set_xlim(*(np.exp(limits) if self._log else limits))
        if len(places) > _MAX_LABELLED_VALUES and not self._named and len(self._labels[0]) == 1:
            integer = all(type(x) is int for x in self._values)
            _set_ticks(axes.xaxis, round(3 * self._inches), integer)
            return
        widths = [TEXT_LINE if self._upright else text_width(*parts) for parts in texts]
        shown = without_overlap(widths, (along - limits[0]) / np.ptp(limits) * self._inches)
        labels = [for_matplotlib("\n".join(texts[index])) for index in shown]
        axes.set_xticks(places[shown], labels, rotation=90 if self._upright else 0)
        axes.xaxis.set_minor_locator(NullLocator())


class YScale:
    def __init__(self, chart: Chart) -> None:
        metric, look = chart.request.y, chart.request.look
        scale = chart.words.metric(metric).scale
        points = [point for line in chart.lines for point in line.points]
        shown = [point.mean.value for point in points] + [point.closed_form for point in points]
        values = [scale * v for v in shown if math.isfinite(v)] or [0.0]
        low, high = min(values), max(values)
        in_percent = scale == 100
        wide = metric != "sinr_db" and not in_percent and _ratio(values) > 30
        self._log = _is_log(wide, look.yscale, look.ylim) and high > 0
        self._limits: tuple[float, float]
        if look.ylim:
            self._limits = look.ylim[0], look.ylim[1]
        elif self._log:
            self._limits = min(v for v in values if v > 0) / 1.5, high * 1.5
        elif in_percent and metric in CURVES:
            self._limits = (-3, 103) if chart.request.x == "class" else (0, 100)
        else:
            # Intervals widen the view, but two wild seeds must not flatten the means.
            reach = max(0.3 * (high - low), 0.1 * abs(high)) or 1.0
            ends = np.array([point.mean[1:] for point in points]) * scale
            ends = np.clip(ends[np.isfinite(ends)], low - reach, high + reach)
            low, high = ends.min(initial=low), ends.max(initial=high)
            margin = max(0.05 * (high - low), 0.1 * reach)
            floor = -math.inf if metric == "sinr_db" or min(values) < 0 else -margin / 2
            ceiling = 100 + margin / 2 if in_percent else math.inf
            self._limits = max(floor, low - margin), min(ceiling, high + margin)

    def apply(self, axes: Axes, inches: float) -> None:
        if self._log:
            axes.set_yscale("log")
        axes.set_ylim(self._limits)
        _set_ticks(axes.yaxis, max(6, round(3.5 * inches)))


def _is_log(usual: bool, scale: str | None, limits: Sequence[float] | None) -> bool:
    return scale == "log" if scale else usual and not (limits and limits[0] <= 0)


def text_width(*lines: str) -> float:
    return CHARACTER * max(map(length, lines)) + 0.04


def without_overlap(widths: Sequence[float], centres: Floats) -> list[int]:
    """Which tick labels to keep, so that none runs into the one before."""
    kept = []
    free_from = -math.inf
    for index, (width, centre) in enumerate(zip(widths, centres, strict=True)):
        if centre - width / 2 >= free_from:
            kept.append(index)
            free_from = centre + width / 2
    return kept


class _LogTicks(LogLocator):
    """Chosen at each drawing, since the user may change a returned figure's limits."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        subs = (1.0,) if high > 100 * low else (1.0, 3.0) if high > 10 * low else range(1, 10)
        self.set_params(subs=subs)
        return super().tick_values(vmin, vmax)


def _set_ticks(axis: Axis, count: int, integer: bool = False) -> None:
    if axis.get_scale() == "log":
        axis.set_major_locator(_LogTicks(numticks=count + 2))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(MaxNLocator(count, steps=_STEPS, integer=integer, min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(functools.partial(_tick_text, axis)))


def _tick_text(axis: Axis, value: float, _position: int) -> str:
    low, high = sorted(axis.get_view_interval())
    tiny = axis.get_scale() == "log" and low <= 1e-4  # whose zeros would run into the label
    return _power(value) if tiny else _number(value, high >= 1e4)


def _power(value: float) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}·" * (digit != "1") + "10" + str(int(exponent)).translate(_RAISED)


def _number(value: float, abbreviate: bool) -> str:
    """Plain text, since Matplotlib's own powers of ten need its slow maths parser."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abbreviate and size <= value < 1e12:
            return f"{value / size:g}{suffix}"
    return f"{value + 0.0:g}".replace("-", "−")


def _tick_labels(chart: Chart, keys: list[str]) -> list[list[str]]:
    """For each value of x, its text and that of the parameters that change with it."""
    labels = {x: [chart.words.value(keys[0], x)] for x in chart.xs}
    for key in keys[1:]:
        pairs = (setting.at((keys[0], key)) for setting in chart.study.settings)
        follows = {x: value for x, value in pairs if value is not None}
        for x, parts in labels.items():
            parts.append(chart.words.value(key, follows.get(x)))
    return list(labels.values())


def _ratio(values: Sequence[float]) -> float:
    return max(values) / min(values) if values and min(values) > 0 else 1.0
