"""Drawing a chart of lines."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline.report.analysis.statistics import Floats
from pipeline.report.figures import captions
from pipeline.report.figures.charts import Chart
from pipeline.report.figures.layout import Layout
from pipeline.report.figures.scales import XScale, YScale
from pipeline.report.figures.series import Line
from pipeline.report.figures.style import NEUTRAL, Style, variant

_MARKERS_PER_CURVE = 6
_MAX_BARS = 20


def plot_lines(chart: Chart, styles: dict[str, Style]) -> Figure:
    entries: dict[Any, list[Line]] = defaultdict(list)
    for line in chart.lines:
        entries[line.identity].append(line)
    even = captions.has_even_seeds(chart)
    labels = [captions.legend_label(chart, lines, even) for lines in entries.values()]
    if chart.has_closed_form:
        labels.append("closed form")
    x_scale, y_scale = XScale(chart), YScale(chart)
    layout = Layout(chart, labels, x_scale.tick_height)
    variants = _variants(list(entries))

    for axes, panel in zip(layout.axes, chart.panels, strict=True):
        x_scale.apply(axes, panel)
        y_scale.apply(axes, layout.panel_height)
        axes.grid(True)
        for index, line in enumerate(panel.lines):
            kin = variants[line.identity]
            place, count = kin if chart.request.x == "scheme" else (index, len(panel.lines))
            style = _dashed(variant(styles[line.scheme], *kin), chart, line)
            _plot(axes, chart, x_scale, line, style, (place + 0.5) / count)
        if not any(line.has_values for line in panel.lines):
            axes.text(0.5, 0.5, "no result", transform=axes.transAxes, ha="center", color=NEUTRAL)

    shown = (
        _dashed(variant(_shared(lines, styles), *variants[identity]), chart, lines[0])
        for identity, lines in entries.items()
    )
    handles = [Line2D([], [], **_pen(style, x_scale.joined)) for style in shown]
    if chart.has_closed_form:
        handles.append(Line2D([], [], **_closed_form_pen(chart, _shared(chart.lines, styles))))
    layout.add_legend(handles)
    layout.label(x_scale.label, captions.y_label(chart))
    return layout.figure


def _variants(identities: list[Any]) -> dict[Any, tuple[int, int]]:
    """Each line's place among the settings of its scheme, and their number."""
    families: dict[Any, dict[Any, int]] = defaultdict(dict)
    found = {}
    for identity in identities:
        family = families[dict(identity).get("scheme")]
        found[identity] = family.setdefault(identity[:-1], len(family)), family  # whatever its y
    return {identity: (index, len(family)) for identity, (index, family) in found.items()}


def _dashed(style: Style, chart: Chart, line: Line) -> Style:
    """The further metrics of a setting keep its colour, and are dotted."""
    place = chart.request.ys.index(line.y) if line.y else 0
    return style._replace(dashes=(1, 1.5) * place + (0, 2) * (place > 1)) if place else style


def _shared(lines: list[Line], styles: dict[str, Style]) -> Style:
    """A legend entry is grey if it stands for several schemes, as when they are the panels."""
    schemes = {line.scheme for line in lines}
    return styles[schemes.pop()] if len(schemes) == 1 else Style(NEUTRAL, (), "o")


def _pen(style: Style, joined: bool = True) -> dict[str, Any]:
    dashes = (0, style.dashes) if style.dashes else "-"
    return {
        "color": style.colour,
        "linestyle": dashes if joined else "",
        "marker": style.marker,
        "markerfacecolor": "white",
    }


def _closed_form_pen(chart: Chart, style: Style) -> dict[str, Any]:
    """A line under the clients' points, and dots over any other line."""
    if chart.request.x == "client":
        return _pen(style._replace(marker=""))
    return {"color": "black", "linestyle": "", "marker": ".", "markersize": 2.5, "zorder": 3}


def _plot(
    axes: Axes, chart: Chart, x_scale: XScale, line: Line, style: Style, phase: float
) -> None:
    """`phase`, from 0 to 1, staggers the markers of lines that lie on one another."""
    if not line.has_values:
        return
    x = x_scale.positions(line, phase)
    means = (
        np.array([point.mean for point in line.points]) * chart.words.metric(chart.request.y).scale
    )
    if line.flat:
        space = np.geomspace if axes.get_xscale() == "log" else np.linspace
        x = space(*axes.get_xlim(), 10 * _MARKERS_PER_CURVE)
        means = np.tile(means[0], (len(x), 1))
    y, low, high = means.T
    # An interval may be endless, or reach below zero on a logarithmic axis.
    low, high = np.clip([low, high], *axes.get_ylim())
    pen = _pen(style, x_scale.joined or line.flat)
    if line.partial:
        pen.update(alpha=0.45, linewidth=0.9)
    if chart.has_closed_form:
        predicted = [point.closed_form for point in line.points]
        axes.plot(x_scale.positions(line, phase), predicted, **_closed_form_pen(chart, style))

    if x_scale.is_curve or line.flat or (x_scale.joined and len(x) > _MAX_BARS):
        if not np.isnan(low).all():
            axes.fill_between(x, low, high, color=style.colour, alpha=0.16, linewidth=0)
        pen["markevery"] = _marked(axes, x, phase)
    elif not np.isnan(low).all():
        axes.vlines(x, low, high, color=style.colour, alpha=0.6, linewidth=0.8)
    # Markers at the edges stay whole, unless the user's limits cut the line.
    views = (x, axes.get_xlim()), (y, axes.get_ylim())
    is_cut = any(((values < first) | (values > last)).any() for values, (first, last) in views)
    axes.plot(x, y, clip_on=is_cut, **pen)


def _marked(axes: Axes, x: Floats, phase: float) -> list[int]:
    """The points nearest to evenly spaced places along the line."""
    low, high = axes.get_xlim()
    known = np.flatnonzero((x >= low) & (x <= high))
    if len(known) <= _MARKERS_PER_CURVE:
        return known.tolist()
    along = np.log(x[known]) if axes.get_xscale() == "log" else x[known]
    places = along[0] + np.ptp(along) * (np.arange(_MARKERS_PER_CURVE) + phase) / _MARKERS_PER_CURVE
    return np.unique(known[np.abs(along - places[:, None]).argmin(axis=1)]).tolist()
