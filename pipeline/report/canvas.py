"""A page of panels, laid out by arithmetic: a layout engine would double the drawing time."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.report.captions import footnote
from pipeline.report.charts import Chart
from pipeline.report.style import COLUMN_INCHES, PAGE_INCHES

# In inches.
_LEFT, _RIGHT, _GAP, _EDGE = 0.52, 0.16, 0.26, 0.04
_TEXT_LINE, _LEGEND_ROW, _LEGEND_HANDLE = 0.14, 0.165, 0.62
_CHARACTER = 0.058  # a little over the mean width of one at 9 points
_TICKS, _X_LABEL = 0.2, 0.18
_PANEL_HEIGHT = {1: 2.1, 2: 2.15, 3: 1.45, 4: 1.15}
COLOUR_BAR = 0.6


class Canvas:
    """From the top: legend, rows of titled panels, footnote."""

    def __init__(
        self, chart: Chart, legend: Sequence[str] = (), tick_lines: int = 1, spare: float = 0.0
    ) -> None:
        """`spare` inches stay free on the right."""
        self._columns = chart.columns
        self._count = len(chart.panels)
        self.width = COLUMN_INCHES if self._count == 1 else PAGE_INCHES
        across = self.width - _LEFT - _RIGHT - spare
        self.panel_width = (across - _GAP * (self._columns - 1)) / self._columns
        rows = math.ceil(self._count / self._columns)
        self.panel_height = _PANEL_HEIGHT[self._columns] * (
            0.8 if rows > 2 > self._columns - 1 else 1
        )

        self._legend = [_wrap(label, self.width - _LEGEND_HANDLE) for label in legend]
        self._legend_columns, legend_height = self._legend_shape()
        titles = [_wrap(panel.title, self.panel_width + _GAP / 2) for panel in chart.panels]
        title_height = 0.08 + _TEXT_LINE * max(len(title.splitlines()) for title in titles)
        note = _wrap(footnote(chart), 1.25 * (self.width - 2 * _EDGE))
        self._tick_height = _TICKS + 0.12 * (tick_lines - 1)
        ragged = _X_LABEL if self._count % self._columns else 0
        pitch = title_height + self.panel_height + self._tick_height + ragged
        note_height = 0.115 * len(note.splitlines()) + 2 * _EDGE
        self.height = legend_height + rows * pitch - ragged + _X_LABEL + note_height

        self.figure = Figure((self.width, self.height))
        self.axes: list[Axes] = []
        for index, title in enumerate(titles):
            row, column = divmod(index, self._columns)
            top = self.height - legend_height - row * pitch - title_height
            left = _LEFT + column * (self.panel_width + _GAP)
            axes = self.add_axes(left, top - self.panel_height, self.panel_width)
            axes.set_title(title)
            axes.tick_params(labelleft=column == 0)
            self.axes.append(axes)
        place = 1 - _EDGE / self.width, _EDGE / self.height
        self.figure.text(*place, note, size=7, color="#444444", ha="right", va="bottom")

    def add_axes(self, left: float, bottom: float, width: float) -> Axes:
        size = width / self.width, self.panel_height / self.height
        return self.figure.add_axes((left / self.width, bottom / self.height, *size))

    def label(self, x: str, y: str) -> None:
        """Only the outer panels get labels."""
        for index, axes in enumerate(self.axes):
            axes.xaxis.set_label_coords(0.5, -(self._tick_height + 0.02) / self.panel_height)
            axes.yaxis.set_label_coords((0.17 - _LEFT) / self.panel_width, 0.5)
            if index + self._columns >= self._count:
                axes.set_xlabel(x, **_fitting(x, self.panel_width + _GAP))
            if index % self._columns == 0:
                axes.set_ylabel(y, **_fitting(y, self.panel_height + 0.3))

    def add_legend(self, handles: Sequence[Artist]) -> None:
        self.figure.legend(
            handles,
            self._legend,
            loc="upper center",
            ncols=self._legend_columns,
            borderaxespad=0,
            handlelength=3.0,
            handletextpad=0.5,
            columnspacing=1.4,
            labelspacing=0.3,
        )

    def _legend_shape(self) -> tuple[int, float]:
        if not self._legend:
            return 0, _EDGE
        widest = max(len(part) for label in self._legend for part in label.splitlines())
        fitting = max(1, int(self.width / (_LEGEND_HANDLE + 0.95 * _CHARACTER * widest)))
        rows = math.ceil(len(self._legend) / fitting)
        wrapped = sum(label.count("\n") for label in self._legend)
        return math.ceil(len(self._legend) / rows), _LEGEND_ROW * (rows + wrapped) + 2 * _EDGE


def _wrap(text: str, inches: float) -> str:
    """Breaks at commas where it can, so that a name stays with its value."""
    width = int(inches / _CHARACTER)
    lines: list[str] = []
    for part in text.replace(", ", ",\n").replace(". ", ".\n").splitlines():
        if lines and len(lines[-1]) + 1 + len(part) <= width:
            lines[-1] += " " + part
        else:
            lines += textwrap.wrap(part, width)
    return "\n".join(lines)


def _fitting(text: str, inches: float) -> dict[str, Any]:
    return {"size": max(6.0, min(9.0, 9 * inches / (_CHARACTER * len(text))))}
