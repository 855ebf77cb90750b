"""A page of panels, laid out by arithmetic: a layout engine would double the drawing time."""

import math
import re
import textwrap
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pipeline.markup import for_matplotlib, has_formula, length, marked
from pipeline.report.figures.captions import footnote
from pipeline.report.figures.charts import Chart
from pipeline.report.figures.style import COLUMN_INCHES, PAGE_INCHES, PaperFigure

# All in inches.
CHARACTER = 0.058  # a little over the mean width of one at 9 points
TEXT_LINE = 0.145
COLOUR_BAR = 0.6
_LEFT, _RIGHT, _GAP, _EDGE = 0.52, 0.16, 0.26, 0.04
_HEADING_LINE, _LEGEND_ROW, _LEGEND_HANDLE = 0.2, 0.165, 0.55
_TICKS, _X_LABEL, _NOTE_LINE = 0.07, 0.18, 0.115
_PANEL_HEIGHT = {1: 2.1, 2: 2.15, 3: 1.45, 4: 1.15}  # by the number of columns
_MAX_PANELS_HEIGHT = 5.6


def page_width(chart: Chart) -> float:
    return COLUMN_INCHES if len(chart.panels) == 1 else PAGE_INCHES


def panel_width(chart: Chart) -> float:
    across = page_width(chart) - _LEFT - _RIGHT - (COLOUR_BAR if chart.heat_map else 0)
    return (across - _GAP * (chart.columns - 1)) / chart.columns


class Layout:
    """From the top: title, legend, rows of titled panels, footnote."""

    def __init__(
        self, chart: Chart, legend: Sequence[str] = (), tick_height: float = TEXT_LINE
    ) -> None:
        self._columns, self._look = chart.columns, chart.request.look
        self._count = len(chart.panels)
        rows = math.ceil(self._count / self._columns)
        self.width, self.panel_width = page_width(chart), panel_width(chart)
        self.panel_height = min(_PANEL_HEIGHT[self._columns], _MAX_PANELS_HEIGHT / rows)

        self._legend = [_wrap(label, self.width - _LEGEND_HANDLE) for label in legend]
        self._legend_columns, legend_height = self._legend_shape()
        heading = _wrap(marked(self._look.title or ""), 0.9 * self.width)
        self._heading_height = _HEADING_LINE * len(heading.splitlines())
        legend_height += self._heading_height
        titles = [_wrap(panel.title, self.panel_width + _GAP / 2) for panel in chart.panels]
        title_height = 0.1 + TEXT_LINE * max(len(title.splitlines()) for title in titles)
        note = _wrap(footnote(chart) * self._look.footer, 9 / 7 * (self.width - 2 * _EDGE))
        note_height = _NOTE_LINE * len(note.splitlines()) + 2 * _EDGE
        self._tick_height = _TICKS + tick_height
        # Above a gap in the last row, the row before has the x labels.
        ragged = _X_LABEL if self._count % self._columns else 0
        pitch = title_height + self.panel_height + self._tick_height + ragged
        self.height = legend_height + rows * pitch - ragged + _X_LABEL + note_height

        self.figure = PaperFigure((self.width, self.height))
        self.axes: list[Axes] = []
        for index, title in enumerate(titles):
            row, column = divmod(index, self._columns)
            top = self.height - legend_height - row * pitch - title_height
            left = _LEFT + column * (self.panel_width + _GAP)
            axes = self.add_axes(left, top - self.panel_height, self.panel_width)
            axes.set_title(for_matplotlib(title))
            axes.tick_params(labelleft=column == 0)
            self.axes.append(axes)
        place = 1 - _EDGE / self.width, _EDGE / self.height
        if note:
            self.figure.text(
                *place, for_matplotlib(note), size=7, color="#444444", ha="right", va="bottom"
            )
        if heading:
            self.figure.suptitle(for_matplotlib(heading), y=1 - _EDGE / self.height, size=10)

    def add_axes(self, left: float, bottom: float, width: float) -> Axes:
        size = width / self.width, self.panel_height / self.height
        return self.figure.add_axes((left / self.width, bottom / self.height, *size))

    def label(self, x: str, y: str) -> None:
        """Only the outer panels get labels."""
        x = marked(self._look.xlabel) if self._look.xlabel else x
        for index, axes in enumerate(self.axes):
            axes.xaxis.set_label_coords(0.5, -self._tick_height / self.panel_height)
            axes.yaxis.set_label_coords((0.16 - _LEFT) / self.panel_width, 0.5)
            if index + self._columns >= self._count:
                axes.set_xlabel(for_matplotlib(x), size=_fitting_size(x, self.panel_width + _GAP))
            if index % self._columns == 0:
                axes.set_ylabel(for_matplotlib(y), size=_fitting_size(y, self.panel_height + 0.3))

    def add_legend(self, handles: Sequence[Artist]) -> None:
        self.figure.legend(
            handles,
            list(map(for_matplotlib, self._legend)),
            loc="upper center",
            bbox_to_anchor=(0.5, 1 - self._heading_height / self.height),
            ncols=self._legend_columns,
            borderaxespad=0,
            handlelength=3.0,
            handletextpad=0.5,
            columnspacing=1.2,
            labelspacing=0.3,
        )

    def _legend_shape(self) -> tuple[int, float]:
        """The number of columns and the height, for the fewest rows that fit the page."""
        if not self._legend:
            return 0, _EDGE
        lengths = [max(map(length, label.splitlines())) for label in self._legend]
        for rows in range(1, len(lengths) + 1):
            columns = math.ceil(len(lengths) / rows)
            widest = sorted(lengths)[-columns:]
            if columns * _LEGEND_HANDLE + CHARACTER * sum(widest) <= self.width:
                break
        wrapped = sum(label.count("\n") for label in self._legend)
        return columns, _LEGEND_ROW * (rows + wrapped) + 2 * _EDGE


def _wrap(text: str, inches: float) -> str:
    """Breaks after commas and full stops where it can, so that a name stays with its value."""
    width = int(inches / CHARACTER)
    lines: list[str] = []
    breaks = " " if has_formula(text) else "(?<=[,.]) "  # textwrap would cut a formula
    for part in re.split(breaks, text) if text else ():
        if lines and length(lines[-1]) + 1 + length(part) <= width:
            lines[-1] += " " + part
        else:
            lines += [part] if has_formula(part) else textwrap.wrap(part, width)
    return "\n".join(lines)


def _fitting_size(text: str, inches: float) -> float:
    return max(6.0, min(9.0, 9 * inches / (CHARACTER * length(text))))
