"""A figure as data: pages of panels of lines. Nothing here draws."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pipeline.report.analysis.outcomes import Tally
from pipeline.report.analysis.study import Setting, Study, Values
from pipeline.report.figures.series import Datum, Line, make_lines, x_value
from pipeline.report.formats import csv_bytes
from pipeline.report.wording import Wording
from pipeline.scores import CLOSED_FORMS
from pipeline.sweeps.figure_table import METRICS_AGAINST, FigureRequest
from sim.measures import CONVERSIONS, conversion_factor

MAX_PANELS = 12
MAX_LINES = 12  # in one panel

_Lines = dict[tuple[tuple[str, Any], ...], list[Setting]]


@dataclass(frozen=True)
class Panel:
    title: str
    lines: list[Line]


@dataclass(frozen=True)
class Chart:
    """One page, which becomes one PDF, PNG and CSV."""

    name: str
    request: FigureRequest
    study: Study
    panels: list[Panel]
    columns: int
    xs: list[Any]  # the values of x, if that is a parameter
    extent: str  # which panels these are, if they are not all
    words: Wording
    heat_map: bool = False
    tuned: str = ""  # says which values were chosen, and how

    @property
    def lines(self) -> list[Line]:
        return [line for panel in self.panels for line in panel.lines]

    @property
    def settings(self) -> list[Setting]:
        return list(dict.fromkeys(setting for line in self.lines for setting in line.settings))

    @property
    def has_data(self) -> bool:
        return any(line.has_values for line in self.lines if not line.flat or self.xs)

    @property
    def has_closed_form(self) -> bool:
        return any(math.isfinite(point.closed_form) for line in self.lines for point in line.points)

    def to_csv(self) -> bytes:
        x, y = self.request.x, self.request.y
        keys = [key for key in self.study.values if key != x]
        extra = ["closed_form"] if x == "client" or (y in CLOSED_FORMS and self.xs) else []
        several = bool(self.request.beside)
        measured = ["metric", "value"] if several else [y]
        header = ["panel", "line", *keys, x, *measured, "low", "high", *extra, *Tally._fields]
        counted = [CONVERSIONS[x].of] if x in CONVERSIONS else []  # which released files have
        header += counted
        rows = (
            [panel_number, line_number, *point.setting.at(keys), point.x]
            + [*[line.y] * several, *point.mean]
            + ([point.closed_form] if extra else [])
            + list(point.setting.tally)
            + [point.x / (conversion_factor(x, _parameters_of(point)) or 1) for _ in counted]
            for panel_number, panel in enumerate(self.panels, 1)
            for line_number, line in enumerate(panel.lines, 1)
            for point in line.points
        )
        return csv_bytes(header, rows)


def _parameters_of(point: Datum) -> dict[str, Any]:
    return point.setting.outcomes[0].parameters


def make_charts(
    study: Study,
    request: FigureRequest,
    panel_keys: list[str],
    max_pages: int,
    words: Wording,
    heat_map: bool = False,
) -> tuple[list[Chart], int]:
    """The first pages of a figure, and the number of panels that they leave out.

    Whatever varies and is neither x nor fixed by a panel sets a line apart, so no two settings
    can ever be merged.
    """
    along_x = {request.x, *study.companions(request.x)} - {"scheme"}
    panels = [
        panel
        for values, members in study.cells(panel_keys)
        for panel in _split(
            _title(study, values, words), _lines(study, values, members, along_x), heat_map
        )
    ]
    pages = list(itertools.islice(_paginate(panels, heat_map), max_pages))
    if sum(map(len, pages)) < len(panels):  # more of what stays a sample is not worth the wait
        pages = pages[: max_pages // 2]
    xs = _x_values(study, request.x)
    charts = []
    shown = 0
    for number, page in enumerate(pages, 1):
        drawn = [
            Panel(
                title, [x for k, on in lines.items() for x in make_lines(request, dict(k), on, xs)]
            )
            for title, lines in page
        ]
        name = request.name + (f"-page{number}" if number > 1 else "")
        extent = f"Panels {shown + 1} to {shown + len(page)} of {len(panels):,}."
        extent = "" if len(page) == len(panels) else extent
        columns = _columns(len(page), len(study.values[panel_keys[-1]]) if panel_keys else 1)
        charts.append(Chart(name, request, study, drawn, columns, xs, extent, words, heat_map))
        shown += len(page)
    return charts, len(panels) - shown


def _title(study: Study, values: Values, words: Wording) -> str:
    return words.describe(study.values_for_label(values)) or (
        "defaults" if words.describe(values) else ""
    )


def _lines(study: Study, panel: Values, members: list[Setting], along_x: set[str]) -> _Lines:
    keys = [key for key in study.values if panel.get(key) is None and key not in along_x]
    lines = defaultdict(list)
    for setting in members:
        pairs = zip(keys, setting.at(keys), strict=True)
        lines[tuple((key, value) for key, value in pairs if value is not None)].append(setting)
    return lines


def _split(title: str, lines: _Lines, heat_map: bool) -> Iterator[tuple[str, _Lines]]:
    parts = 1 if heat_map else math.ceil(len(lines) / MAX_LINES)
    size = math.ceil(len(lines) / parts)
    entries = iter(lines.items())
    for part in range(1, parts + 1):
        suffix = f" (part {part} of {parts})" if parts > 1 else ""
        yield (title + suffix).strip(), dict(itertools.islice(entries, size))


def _paginate(
    panels: list[tuple[str, _Lines]], heat_map: bool
) -> Iterator[list[tuple[str, _Lines]]]:
    """A page has one legend, which must stay short too."""
    page: list[tuple[str, _Lines]] = []
    for title, lines in panels:
        legend = set(lines).union(*(others for _, others in page))
        if page and (len(page) == MAX_PANELS or (len(legend) > MAX_LINES and not heat_map)):
            yield page
            page = []
        page.append((title, lines))
    yield page


def _x_values(study: Study, key: str) -> list[Any]:
    if key in METRICS_AGAINST:
        return []
    found = study.values.get(key) or {x_value(s, key) for s in study.settings} - {None}
    return sorted(found) if all(type(x) in (int, float) for x in found) else list(found)


def _columns(panels: int, last_axis_length: int) -> int:
    """Lays a grid of two axes out as that grid, where it fits."""
    for columns in (last_axis_length, 2 * last_axis_length):
        if 2 <= columns <= 4 and panels % columns == 0 and panels <= 4 * columns:
            return columns
    return 2 if panels == 4 else min(panels, 3)
