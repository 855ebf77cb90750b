"""Which figures a sweep gets, and which of its axes become lines and panels."""

import re
from collections.abc import Iterator, Sequence

from pipeline.parameters import Columns, comparable
from pipeline.report.analysis.outcomes import Outcome
from pipeline.report.analysis.study import VARIANT, Study
from pipeline.report.figures.charts import Chart, make_charts
from pipeline.store.metrics import is_trained
from pipeline.sweeps.figure_table import METRICS_AGAINST, NMSES, FigureRequest

_AUTOMATIC_PAGES = 2
_REQUESTED_PAGES = 8
_MAX_NUMERIC_AXES = 6
_HEAT_MAP = FigureRequest("snr-pilots", "pilot_length", "final_accuracy", lines=("snr_db",))
_STANDARD = (
    FigureRequest("accuracy"),
    FigureRequest("loss", y="loss"),
    FigureRequest("accuracy-vs-channel-uses", x="channel_uses"),
    FigureRequest("loss-vs-channel-uses", x="channel_uses", y="loss"),
    FigureRequest("accuracy-vs-energy", x="energy"),
    FigureRequest("accuracy-by-class", x="class"),
)
STANDARD_NAMES = (
    *(r.name for r in (*_STANDARD, _HEAT_MAP)),
    "final-accuracy-vs-*",
    "*-nmse-vs-*",
    "sinr",
)


def choose_charts(
    study: Study, outcomes: Sequence[Outcome], requests: list[FigureRequest]
) -> tuple[list[Chart], list[str]]:
    """The pages to draw, and notes on what is left out."""
    notes: list[str] = []
    charts: list[Chart] = []
    cut = []
    replaced = {request.name.lower() for request in requests}
    for request, scope in _automatic(study, outcomes, notes):
        if request.name.lower() not in replaced:
            pages, left_out = _pages(scope, request, _AUTOMATIC_PAGES)
            charts += pages
            cut += [request.name] if left_out and pages else []
    for request in requests:
        admitted = _admitted(outcomes, study.columns, request)
        if problem := _why_not(request, admitted):
            notes.append(f"{request.name} is not drawn: {problem}.")
            continue
        by_seed = "seed" in (request.x, *request.lines, *request.panels)
        scope = Study(admitted, study.case_keys, by_seed)
        pages, left_out = _pages(scope, request, _REQUESTED_PAGES)
        charts += pages
        cut += [request.name] if left_out and pages else []
        if not pages:
            notes.append(f"{request.name} is not drawn: no run has a value for it so far.")
    if cut:
        notes.append(
            f"Only the first panels of {', '.join(cut)} are drawn. The tables have every "
            "setting, and a [[figures]] table with a filter draws any part."
        )
    return sorted(charts, key=lambda chart: chart.request.name != "accuracy"), notes


def _automatic(
    study: Study, outcomes: Sequence[Outcome], notes: list[str]
) -> Iterator[tuple[FigureRequest, Study]]:
    for request in _STANDARD:
        yield request, study
    keys = _numeric_keys(study)
    trained = {is_trained(outcome.parameters) for outcome in outcomes}
    shown = keys[:_MAX_NUMERIC_AXES]
    wanted = [("final_accuracy", key) for key in shown if True in trained]
    named = next((key for key in study.keys if len(study.values[key]) > 1), "scheme")
    wanted += [(y, x) for y in NMSES[::-1] for x in shown or [named] if False in trained]
    for y, x in wanted:
        yield FigureRequest(re.sub(r"[\W_]", "-", f"{y}-vs-{x}"), x, y), study
    if others := keys[_MAX_NUMERIC_AXES:]:
        what = "Final accuracy" if True in trained else "The NMSE"
        notes.append(f"{what} against {', '.join(others)} needs a [[figures]] table.")
    if {"snr_db", "pilot_length"} <= set(keys):
        yield _HEAT_MAP, study
    measured = {outcome.parameters["scheme"] for outcome in outcomes if outcome.client_nmse.size}
    if measured:
        with_sinr = [outcome for outcome in outcomes if outcome.parameters["scheme"] in measured]
        yield FigureRequest("sinr", "client", "sinr_db"), Study(with_sinr, study.case_keys)


def _numeric_keys(study: Study) -> list[str]:
    """Those along which some line has two points, without those that follow from another."""
    keys: list[str] = []
    followers = {VARIANT}
    for key in filter(study.is_numeric, study.keys):
        along = {key, *study.companions(key)}
        rest = [other for other in study.keys if other not in along]
        placed = [setting for setting in study.settings if setting.values[key] is not None]
        if key not in followers and len({setting.at(rest) for setting in placed}) < len(placed):
            keys.append(key)
            followers |= along
    return keys


def _admitted(runs: Sequence[Outcome], columns: Columns, request: FigureRequest) -> list[Outcome]:
    """A run passes a filter on a parameter that has no effect on it."""
    passes = [
        [value in (None, *request.filter[key]) for value in comparable(columns, key)]
        for key in request.filter.keys() & columns
    ]
    return [run for run, *passed in zip(runs, *passes, strict=True) if all(passed)]


def _why_not(request: FigureRequest, admitted: list[Outcome]) -> str | None:
    if not admitted:
        return "its filter matches no run"
    for key in (request.x, *request.lines, *request.panels, *request.filter):
        if key not in METRICS_AGAINST and all(o.parameters.get(key) is None for o in admitted):
            return f"{key} has no effect on any run that it would show"
    return None


def _pages(study: Study, request: FigureRequest, max_pages: int) -> tuple[list[Chart], int]:
    heat_map = request is _HEAT_MAP
    pages, left_out = make_charts(study, request, _panel_keys(study, request), max_pages, heat_map)
    return (pages if any(page.has_data for page in pages) else []), left_out


def _panel_keys(study: Study, request: FigureRequest) -> list[str]:
    """Those that are asked for, and then every axis that has no other place."""
    along_x = {request.x, *study.companions(request.x)}
    free = [key for key in study.keys if key not in (*along_x, *request.lines)]
    if request is _HEAT_MAP:
        return ["scheme", *(key for key in free if key != "scheme")]
    asked = [key for key in request.panels if key in free]
    in_lines = {request.x, *request.lines}
    placed = [axis for axis in study.axes if set(axis) & {*in_lines, *asked}]
    rest = [axis for axis in study.axes if axis not in placed]
    if not request.lines and not any("scheme" in axis and request.x in axis for axis in placed):
        lines = study.line_axis(rest)
        rest = [axis for axis in rest if axis != lines]
    with_asked = [axis for axis in placed if not set(axis) & in_lines]
    keys = [*asked, *(key for axis in with_asked + rest for key in axis if key in free)]
    return list(dict.fromkeys(keys))
