"""Which figures a sweep gets, and which of its axes become lines and panels."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.parameters import Columns, columns_of, comparable
from pipeline.report.analysis.outcomes import Outcome, units_of_energy
from pipeline.report.analysis.rungs import at_the_rungs, limits_of_losses
from pipeline.report.analysis.study import VARIANT, Study
from pipeline.report.analysis.tuning import Tuning
from pipeline.report.figures.charts import Chart, make_charts
from pipeline.report.wording import Wording
from pipeline.scores import LINK_SCORES, OWN, score_name
from pipeline.store.metrics import is_trained
from pipeline.store.plan import Plan
from pipeline.sweeps.axis import DERIVED
from pipeline.sweeps.figure_table import CANDIDATE, METRICS_AGAINST, RUNG, FigureRequest
from pipeline.sweeps.look import Look
from sim.errors import InputError
from sim.hints import spelled
from sim.measures import CONVERSIONS, HEADLINE, TASKS
from sim.parameters.resolved import MEASUREMENTS_PER_ENTRY
from sim.parts.registry import KINDS

_AUTOMATIC_PAGES = 2
REQUESTED_PAGES = 8
_MAX_NUMERIC_AXES = 6
_HEAT_MAP = FigureRequest("snr-pilots", "pilot_length", lines=("snr_db",))
_RUNGS = "rungs"
_OF_THE_RUNGS = (
    "These are the tuning seeds. A rung is a round after which only the best candidates go on."
)
_ONLY_WHERE_MEASURED = ("optimality_gap", "train_loss", "epsilon")


def _standard(headline: str) -> list[FigureRequest]:
    """The figures of a task whose main metric this is."""
    requests = [FigureRequest(y, y=y) for y in dict.fromkeys([headline, "loss"])]
    requests += [FigureRequest(_name(x.y, "channel_uses"), "channel_uses", x.y) for x in requests]
    requests += [FigureRequest(_name(headline, x), x, headline) for x in ("energy", "epsilon")]
    requests += [FigureRequest("accuracy-by-class", x="class")] * (headline == HEADLINE)
    return requests + [FigureRequest(_name(y), y=y) for y in ("optimality_gap", "train_loss")]


def _name(*y_and_x: str) -> str:
    return re.sub(r"[\W_]", "-", "-vs-".join(y_and_x))


STANDARD_NAMES = (
    *(request.name for task in TASKS.values() for request in _standard(task.headline)),
    _HEAT_MAP.name,
    "final-*accuracy-vs-*",
    "final-*loss-vs-*",
    "*-nmse-vs-*",
    "sinr",
    _RUNGS,
)


class Catalogue:
    def __init__(self, plan: Plan, outcomes: Sequence[Outcome], words: Wording) -> None:
        self._plan, self.words = plan, words
        self.all_runs = Study(outcomes, plan.case_keys)
        self.tuning = Tuning(self.all_runs, plan.tuned, plan.search)
        chosen, tuned = self.tuning.outcomes, self.tuning.keys
        is_a_part = tuned or plan.search
        self.study = Study(chosen, plan.case_keys, tuned=tuned) if is_a_part else self.all_runs
        self._notes: list[str] = []
        self._scopes = {r.name: (r, s) for r, s in _automatic(self.study, tuned, self._notes)}
        self.rungs = list(at_the_rungs(outcomes))
        self._scopes |= {request.name: (request, None) for request in self._of_the_candidates()}

    def _of_the_candidates(self) -> Iterator[FigureRequest]:
        """The figures of what [tune] has chosen from."""
        tuned = [key for key in self.tuning.keys if key in self.all_runs.keys]
        y = self.tuning.choices[0].by if tuned else ""
        if self.rungs and tuned:
            x = CANDIDATE if tuned[1:] else tuned[0]
            look = Look(band="range", ylim=limits_of_losses(self.rungs, y))
            yield FigureRequest(_RUNGS, x, y, lines=(RUNG,), look=look)
        for key in () if self._plan.search else tuned:
            if key in self._plan.tuned:
                yield FigureRequest(_name(y, key), key, y)

    @property
    def automatic(self) -> list[FigureRequest]:
        return [request for request, _ in self._scopes.values()]

    def charts(self, requests: list[FigureRequest]) -> tuple[list[Chart], list[str]]:
        """The pages to draw, and notes on what is left out."""
        notes = list(self._notes)
        charts: list[Chart] = []
        cut = []
        replaced = {request.name.lower() for request in requests}
        wanted = [(r, False) for r in self.automatic if r.name.lower() not in replaced]
        for request, asked in [*wanted, *((request, True) for request in requests)]:
            try:
                pages, left_out = self.pages(
                    request, asked, REQUESTED_PAGES if asked else _AUTOMATIC_PAGES
                )
            except InputError as error:
                notes += [f"{error}."] * asked
                continue
            charts += pages
            cut += [request.name] if left_out else []
        if cut:
            notes.append(
                f"Only the first panels of {', '.join(cut)} are drawn. The tables have every "
                "setting, and a [[figures]] table with a filter draws any part."
            )
        return sorted(charts, key=lambda chart: chart.request.name != HEADLINE), notes

    def pages(self, request: FigureRequest, asked: bool, most: int) -> tuple[list[Chart], int]:
        """The first pages and the number of panels left out, or an InputError that says why not.

        One that a [[figures]] table has `asked` for takes only the name of an automatic one.
        """
        usual, study = self._scopes.get(request.name, (None, None))
        tuning = self.tuning
        if asked or study is None or replace(request, look=Look()) != usual:
            request = _respelled(request, self.all_runs.columns)
            named = {request.x, *request.lines, *request.panels, *request.filter}
            # A figure that names a tuned parameter shows all of its values.
            tuned = [key for key in self._plan.tuned if key not in named]
            tuning = Tuning(self.all_runs, tuned, self._plan.search, named)
            shown, hidden = tuning.outcomes, tuning.keys
            if named & {RUNG, CANDIDATE}:  # a candidate's number stands for its tuned values
                shown, hidden = self.rungs, hidden if CANDIDATE in named else [CANDIDATE]
            admitted = _admitted(shown, request, self._plan.default_sparsities)
            if request.y.startswith(OWN):
                admitted = _with_its_part(admitted, request.y) or admitted
            if problem := _why_not(request, admitted):
                raise InputError(f"{request.name} is not drawn: {problem}")
            by_seed = "seed" in (request.x, *request.lines, *request.panels)
            study, usual = Study(admitted, self._plan.case_keys, by_seed, hidden), None
        heat_map = usual is not None and usual.name == _HEAT_MAP.name
        keys = _panel_keys(study, request, heat_map)
        pages, left_out = make_charts(study, request, keys, most, self.words, heat_map)
        if not any(page.has_data for page in pages):
            raise InputError(
                f"{request.name} is not drawn: no run has a value for it so far "
                f"({' or '.join(request.ys)} against {request.x})"
            )
        sentence = _OF_THE_RUNGS if RUNG in study.columns else tuning.sentence(self.words)
        return [replace(page, tuned=sentence) for page in pages], left_out


def _respelled(request: FigureRequest, known: Columns) -> FigureRequest:
    """An option may be named in British or in American spelling."""
    return replace(
        request,
        x=spelled(request.x, known),
        lines=tuple(spelled(key, known) for key in request.lines),
        panels=tuple(spelled(key, known) for key in request.panels),
        filter={spelled(key, known): values for key, values in request.filter.items()},
    )


def _automatic(
    study: Study, tuned: list[str], notes: list[str]
) -> Iterator[tuple[FigureRequest, Study | None]]:
    outcomes = study.outcomes
    absent = {x for x in _ONLY_WHERE_MEASURED if all(np.isnan(o.row(x)).all() for o in outcomes)}
    in_joules = all(units_of_energy(outcomes) or [None])
    for request in (each for task in study.tasks for each in _standard(TASKS[task].headline)):
        if request.x == "energy" and in_joules:
            yield replace(request, x="energy_j"), study
        elif absent.isdisjoint((request.x, request.y)):
            yield request, study
    finals = [score_name(TASKS[task].headline) for task in study.tasks]
    keys = _numeric_keys(study)
    trained = {is_trained(outcome.parameters) for outcome in outcomes}
    shown = keys[:_MAX_NUMERIC_AXES]
    wanted = [(y, key) for y in finals for key in shown if True in trained]
    named = next((key for key in study.keys if len(study.values[key]) > 1), "scheme")
    wanted += [(y, x) for y in LINK_SCORES[::-1] for x in shown or [named] if False in trained]
    for y, x in wanted:
        yield FigureRequest(_name(y, x), x, y), study
    if others := keys[_MAX_NUMERIC_AXES:]:
        what = finals[0].replace("_", " ").capitalize() if True in trained else "The NMSE"
        notes.append(f"{what} against {', '.join(others)} needs a [[figures]] table.")
    if {"snr_db", "pilot_length"} <= set(keys):
        yield replace(_HEAT_MAP, y=finals[0]), study
    measured = {outcome.parameters["scheme"] for outcome in outcomes if outcome.client_nmse.size}
    if measured:
        with_sinr = [outcome for outcome in outcomes if outcome.parameters["scheme"] in measured]
        yield (
            FigureRequest("sinr", "client", "sinr_db"),
            Study(with_sinr, study.case_keys, tuned=tuned),
        )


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


def _admitted(runs: list[Outcome], request: FigureRequest, sparsities: list[int]) -> list[Outcome]:
    """A run passes a filter on a parameter that has no effect on it."""
    columns = columns_of((run.parameters for run in runs), len(runs))

    def passes(run: Outcome, key: str, value: Any) -> bool:
        measurements = MEASUREMENTS_PER_ENTRY * (run.parameters["sparsity"] or 0)
        derived = {"sparsity": sparsities, "measurements": [measurements]}
        is_default = run.parameters[key] is None or value in derived.get(key, ())
        return value in (None, *request.filter[key]) or (
            is_default and DERIVED in request.filter[key]
        )

    values = {key: comparable(columns, key) for key in request.filter.keys() & columns}
    return [
        run
        for index, run in enumerate(runs)
        if all(passes(run, key, column[index]) for key, column in values.items())
    ]


def _with_its_part(runs: list[Outcome], name: str) -> list[Outcome]:
    """Those whose parts report this metric in some run. The others would only fill the legend."""

    def parts(run: Outcome) -> tuple[Any, ...]:
        return tuple(map(run.parameters.get, KINDS))

    reporting = {parts(run) for run in runs if name in run.own}
    return [run for run in runs if parts(run) in reporting]


def _why_not(request: FigureRequest, admitted: list[Outcome]) -> str | None:
    if not admitted:
        has_rungs = {RUNG, CANDIDATE} & {request.x, *request.lines, *request.panels}
        return "no search has been through a rung" if has_rungs else "its filter matches no run"
    in_units = CONVERSIONS.keys() & {request.x, *request.ys}
    if in_units and all(run.parameters.get("transmit_power_dbm") is None for run in admitted):
        return f"only runs that set transmit_power_dbm have {min(in_units)}"
    filtered = (key for key, values in request.filter.items() if DERIVED not in values)
    for key in (request.x, *request.lines, *request.panels, *filtered):
        if key not in METRICS_AGAINST and all(o.parameters.get(key) is None for o in admitted):
            return f"{key} has no effect on any run that it would show"
    return None


def _panel_keys(study: Study, request: FigureRequest, heat_map: bool) -> list[str]:
    """Those that are asked for, and then every axis that has no other place."""
    along_x = {request.x, *study.companions(request.x)}
    free = [key for key in study.keys if key not in (*along_x, *request.lines)]
    if heat_map:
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
