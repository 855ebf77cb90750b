"""The [[figures]] tables of a sweep file."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from pipeline.scores import COSTS, CURVES, OWN, SCORES, TO_TARGET, score_name
from pipeline.sweeps.axis import DERIVED, canonical_key, flattened, is_parameter, listed, values_in
from pipeline.sweeps.look import Look, read_look
from pipeline.sweeps.spec import MAX_RUNS
from sim.errors import InputError
from sim.hints import suggestion
from sim.measures import HEADLINE, METRICS
from sim.own_metrics import METRIC_NAME
from sim.parameters.config import DEFAULTS, suggest_parameter
from sim.parameters.values import IN_PERCENT, Number
from sim.parts.references import label_of
from sim.parts.registry import FOLDER

# What can be drawn against each x that is not a parameter. The first is the default.
METRICS_AGAINST = {
    **dict.fromkeys(COSTS, CURVES),
    "class": ("accuracy",),
    "client": ("sinr_db",),
}
_AGAINST_A_PARAMETER = (*(key for key, x in SCORES.items() if not x.metric.predicts), *TO_TARGET)
RUNG, CANDIDATE = "rung", "candidate"  # a figure that names one shows the runs that chose
_NAME = re.compile(r"[A-Za-z0-9][\w-]{0,79}(?<!-page\d)", re.ASCII)
_MAX_FIGURES = 50
_MOST_METRICS = 4  # in one figure
_ACCURACY: TypeAdapter[float] = TypeAdapter(Annotated[Number, Field(gt=0, le=1), IN_PERCENT])


@dataclass(frozen=True)
class FigureRequest:
    name: str
    x: str = "round"
    y: str = HEADLINE
    lines: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    filter: dict[str, list[Any]] = field(default_factory=dict)
    target: float | None = None
    look: Look = field(default_factory=Look)
    beside: tuple[str, ...] = ()  # the other metrics, if y was a list

    @property
    def ys(self) -> tuple[str, ...]:
        return self.y, *self.beside


def read_figures(
    tables: list[dict[str, Any]], headline: str = HEADLINE
) -> tuple[list[FigureRequest], list[str]]:
    """The requests that are sound, and the mistakes in the others. `headline` is the usual y."""
    if len(tables) > _MAX_FIGURES:
        return [], [f"there are {len(tables)} [[figures]] tables; the limit is {_MAX_FIGURES}"]
    requests: dict[str, FigureRequest] = {}
    mistakes = []
    for number, table in enumerate(tables, 1):
        found: list[str] = []
        request = _request(table, f"figure-{number}", headline, found)
        # Some file systems ignore case.
        if request.name.lower() in requests:
            found.append(f"name = {request.name!r}: an earlier figure has this name")
        if not found:
            requests[request.name.lower()] = request
        mistakes += [f"[[figures]] number {number}: {text}" for text in found]
    return list(requests.values()), mistakes


def read_figure(
    table: dict[str, Any], like: FigureRequest, headline: str = HEADLINE
) -> FigureRequest:
    """`like`, but for the keys of `table`. Raises an InputError."""
    own = {**vars(like.look), "x": like.x, "y": list(like.ys), "target": like.target}
    own |= {"lines": list(like.lines), "panels": list(like.panels)}
    # Its y and target belong to its x, and the y of `like` may be only the default for that.
    dropped = {"y", "target"} if "x" in table and like.ys == (headline,) else set()
    dropped |= {"target"} if "y" in table and table["y"] not in TO_TARGET else set()
    kept = {key: value for key, value in own.items() if value is not None and key not in dropped}
    found: list[str] = []
    request = replace(_request(kept | table, "figure", headline, found), name=like.name)
    if found:
        raise InputError(*found)
    return request if "filter" in table else replace(request, filter=like.filter)


def _request(
    table: dict[str, Any], default_name: str, headline: str, found: list[str]
) -> FigureRequest:
    known = [entry.name for entry in (*fields(FigureRequest)[:-2], *fields(Look))]
    found += [
        f"{key!r} is not one of {', '.join(known)}{suggestion(key, known)}"
        for key in table
        if key not in known
    ]
    name = table.get("name", default_name)
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        found.append(
            f"name = {name!r}: must be up to 80 letters, digits, - and _, "
            "and not end like -page2, which is kept for further pages"
        )
    x = _spelled(table.get("x", "round"))
    x_is_sound = _check_key("x", x, found, METRICS_AGAINST)
    usual = None if x in ("class", "client") else headline
    y, *beside = (_metrics(x, table.get("y", usual), found) if x_is_sound else []) or [""]
    lines, panels = (_keys(role, table.get(role, []), found) for role in ("lines", "panels"))
    found += [
        f"{key!r} may be only one of x, lines and panels"
        for key, count in Counter([str(x), *lines, *panels]).items()
        if count > 1
    ]
    target = _target(y, table.get("target"), found) if y else None
    allowed = _filter(table.get("filter", {}), found)
    look = read_look(table, found, is_curve=x in COSTS, in_percent=_is_in_percent(y))
    return FigureRequest(str(name), x, y, lines, panels, allowed, target, look, tuple(beside))


def _is_in_percent(y: str) -> bool:
    """Variability is in points, of which there may well be less than one."""
    metric = SCORES[y].metric if y in SCORES else METRICS.get(y)
    return metric is not None and metric.unit == "%" and y != "variability"


def _spelled(key: Any) -> Any:
    return canonical_key(key) if isinstance(key, str) else key


def _check_key(role: str, key: Any, found: list[str], others: Iterable[str] = ()) -> bool:
    known = [*others, *DEFAULTS]
    of_a_search = () if role == "filter" else (RUNG, CANDIDATE)
    if isinstance(key, str) and (key in (*known, *of_a_search) or is_parameter(key)):
        return True
    choices = "".join(f"{other}, " for other in others) + ("or " if others else "")
    hint = suggest_parameter(str(key), known)
    found.append(f"{role} = {key!r}: must be {choices}a parameter{hint}")
    return False


def _metrics(x: str, given: Any, found: list[str]) -> list[str]:
    """One, or several that can share an axis."""
    each = [_metric(x, _spelled(y), found) for y in (given if isinstance(given, list) else [given])]
    names = list(dict.fromkeys(filter(None, each)))
    if not 1 <= len(each) <= _MOST_METRICS:
        found.append(f"y = {given!r}: must be one metric, or a list of up to {_MOST_METRICS}")
    elif len({(_is_in_percent(y), y in TO_TARGET) for y in names if not y.startswith(OWN)}) > 1:
        found.append(f"y = {given!r}: these have different units, so they cannot share an axis")
    return sorted(names, key=lambda y: y.startswith(OWN))  # the first gives the axis its scale


def _metric(x: str, y: Any, found: list[str]) -> str | None:
    allowed = METRICS_AGAINST.get(x, _AGAINST_A_PARAMETER)
    if y is None:
        return allowed[0]
    metric = score_name(y) if str(y) in METRICS and x not in METRICS_AGAINST else str(y)
    takes_own = x not in ("class", "client")
    table, _, own = metric.partition(".")
    if metric in allowed or (takes_own and table == "metrics" and METRIC_NAME.fullmatch(own)):
        return metric
    rule = f"against {x} it must be one of {', '.join(allowed)}" + ", metrics.NAME" * takes_own
    found.append(f"y = {y!r}: {rule}{suggestion(metric, allowed)}")
    return None


def _target(y: str, target: Any, found: list[str]) -> float | None:
    if y not in TO_TARGET:
        if target is not None:
            found.append(f"target = {target!r}: goes only with y = {' or '.join(TO_TARGET)}")
    elif target is None:
        found.append(f"y = {y!r}: needs a target, as in target = 0.8")
    else:
        try:
            return _ACCURACY.validate_python(target)
        except ValidationError:
            rule = 'must be an accuracy above 0 and at most 1, as in 0.8 or "80%"'
            found.append(f"target = {target!r}: {rule}")
    return None


def _keys(role: str, value: Any, found: list[str]) -> tuple[str, ...]:
    keys = map(_spelled, value if isinstance(value, list) else [value])
    return tuple(dict.fromkeys(key for key in keys if _check_key(role, key, found)))


def _filter(table: Any, found: list[str]) -> dict[str, list[Any]]:
    if not isinstance(table, dict):
        found.append(f"filter = {table!r}: must be a table, as in filter = {{ snr_db = 20 }}")
        return {}
    allowed = {}
    for key, value in flattened(table):
        if value in ([], {}):
            found.append(f"filter: {key} = {value}: needs at least one value")
        elif _check_key("filter", key, found):
            try:
                allowed[key] = [each for one in listed(key, value) for each in _as_stored(key, one)]
            except InputError as error:
                found += [f"filter: {problem}" for problem in error.problems]
            if key in allowed and key not in DEFAULTS and isinstance(value, list):
                allowed[key] += _as_stored(key, value)  # its code may take only lists
    return allowed


def _as_stored(key: str, value: Any) -> list[Any]:
    """How a plan may hold the values: canonical, and with no folder before a file's name."""
    if key in DEFAULTS:
        try:
            values = values_in(key, value, MAX_RUNS)
        except InputError:
            if key != "dataset" or not isinstance(value, str):
                raise
            values = [value + FOLDER]
        return [DERIVED if each is None else label_of(key, each) for each in values]
    # An option has the type that its code declares, which is not known here.
    if isinstance(value, list):
        floats = [float(each) if type(each) is int else each for each in value]
        return [str(form(each)) for each in (value, floats) for form in (list, tuple)]
    readings = values_in(key, value, MAX_RUNS) if not isinstance(value, str) else [value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            readings += values_in(key, value, MAX_RUNS)
            readings += [float(value)]
    return list(dict.fromkeys(readings))
