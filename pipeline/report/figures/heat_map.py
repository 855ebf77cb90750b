"""Drawing a final score over SNR and pilot length. Each line of the chart is one SNR."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pipeline.markup import for_matplotlib
from pipeline.report.figures.captions import y_label
from pipeline.report.figures.charts import Chart, Panel
from pipeline.report.figures.layout import COLOUR_BAR, Layout
from pipeline.report.figures.scales import text_width, without_overlap
from pipeline.report.figures.series import Datum
from pipeline.report.labels import Quantity

_Cells = dict[tuple[int, int], Datum]


def plot_heat_map(chart: Chart) -> Figure:
    snrs = sorted(chart.study.values["snr_db"])
    layout, words, look = Layout(chart), chart.words, chart.request.look
    grids = [_cells(chart, panel, snrs) for panel in chart.panels]
    shown_as = words.score(chart.request.y)
    means = [shown_as.scale * point.mean.value for cells in grids for point in cells.values()]
    known = [mean for mean in means if math.isfinite(mean)] or [0.0]
    least_span = 1 if shown_as.scale == 100 else 1e-12  # a point of accuracy
    norm = Normalize(*look.ylim or (min(known), max(*known, min(known) + least_span)))
    width, height = layout.panel_width / len(chart.xs), layout.panel_height / len(snrs)

    for axes, cells in zip(layout.axes, grids, strict=True):
        values = np.full((len(snrs), len(chart.xs)), np.nan)
        for place, point in cells.items():
            values[place] = shown_as.scale * point.mean.value
        # Cividis rises steadily in lightness, so it survives print in grey.
        mesh = axes.pcolormesh(values, cmap="cividis", norm=norm)
        columns, rows = np.arange(len(chart.xs)) + 0.5, np.arange(len(snrs)) + 0.5
        labels = [words.value("pilot_length", x) for x in chart.xs]
        shown = without_overlap(list(map(text_width, labels)), columns * width)
        axes.set_xticks(columns[shown], [for_matplotlib(labels[index]) for index in shown])
        step = math.ceil(0.12 / height)
        ticks = [for_matplotlib(words.value("snr_db", snr)) for snr in snrs[::step]]
        axes.set_yticks(rows[::step], ticks)
        _annotate(axes, cells, norm, shown_as, (width, height), look.band != "range")

    bottom = layout.axes[0].get_position().y0 * layout.height
    bar = layout.add_axes(layout.width - COLOUR_BAR, bottom, 0.1)
    colour_bar = layout.figure.colorbar(mesh, cax=bar)
    bar.ticklabel_format(axis="y", scilimits=(-1, 3), useOffset=False)  # or its label has no room
    colour_bar.set_label(for_matplotlib(y_label(chart)), size=8)
    layout.label(words.axis("pilot_length"), words.axis("snr_db"))
    return layout.figure


def _cells(chart: Chart, panel: Panel, snrs: list[float]) -> _Cells:
    """By row and column. A scheme that ignores the SNR fills every row."""
    rows = {snr: [row] for row, snr in enumerate(snrs)}
    columns = {x: column for column, x in enumerate(chart.xs)}
    return {
        (row, columns[point.x]): point
        for line in panel.lines
        for point in line.points
        for row in rows.get(point.setting.values["snr_db"], range(len(snrs)))
    }


def _annotate(
    axes: Axes,
    cells: _Cells,
    norm: Normalize,
    shown_as: Quantity,
    size: tuple[float, float],
    even: bool,
) -> None:
    """Writes as much in each cell as its size in inches allows. Only an `even` band has a ±."""
    (width, height), scale = size, shown_as.scale
    pattern = shown_as.pattern if scale == 100 else ".2g"
    for (row, column), point in cells.items():
        mean = scale * point.mean.value
        text = f"{mean:{pattern}}" if math.isfinite(mean) and width > 0.25 and height > 0.11 else ""
        text += "*" if point.setting.tally.left_out() else ""
        if even and math.isfinite(point.mean.high) and width > 0.3 and height > 0.24:
            text += f"\n±{scale * point.mean.high - mean:{pattern}}"
        colour = "white" if math.isfinite(mean) and norm(mean) < 0.5 else "black"
        if text:
            axes.text(column + 0.5, row + 0.5, text, size=7, color=colour, ha="center", va="center")
