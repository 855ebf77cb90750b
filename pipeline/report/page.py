"""report.html: one page that needs no other file."""

import base64
import functools
import hashlib
import html
from collections import Counter, defaultdict
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2

from pipeline.console import describe_duration, printable
from pipeline.errors import last_line
from pipeline.markup import rendered
from pipeline.parameters import describe_values, value_text
from pipeline.report.contents import Contents
from pipeline.report.figures import captions
from pipeline.report.figures.charts import Chart
from pipeline.report.labels import shorten
from pipeline.report.views import CAPTIONS, View
from pipeline.store.inventory import Inventory
from pipeline.store.run import STATUSES
from pipeline.store.sweep import Run, SweepFolder

_MAX_ROWS = 200
_MAX_VALUES = 12
_MAX_TROUBLED = 50
_PER_ATTEMPT = ("pid", "from_round")


def page_bytes(
    folder: SweepFolder,
    contents: Contents,
    figures: list[tuple[Chart, bytes]],
    notes: list[str],
) -> bytes:
    """`figures` are the charts, each with its PNG."""
    plan, runs, views, machinery = contents.plan, contents.runs, contents.views, contents.machinery
    source, script = (
        resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("page.html", "page.js")
    )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["as_html"] = lambda text: rendered(text, html.escape, _formula)
    counts = Counter(outcome.run_status for outcome in contents.outcomes)
    troubled = [run for run in runs if run.state.status in ("failed", "diverged")]
    has_source = bool(Inventory.read(folder.path).copies)
    command = f"airsweep run {folder.sweep_file.name}" if has_source else plan.command
    text = environment.from_string(source).render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        plan=plan,
        command=machinery.with_engine(command) if folder.plan_file.exists() else command,
        saved_command=machinery.with_engine("airsweep run sweep.toml"),
        has_source=has_source,
        states={status: counts[status] for status in STATUSES if counts[status]},
        duration=describe_duration(sum(run.state.seconds for run in runs)),
        notes=notes,
        figures=[_figure(chart, png) for chart, png in figures],
        views=views,
        pinned={name: _pinned(view) for name, view in views.items()},
        captions=CAPTIONS,
        max_rows=_MAX_ROWS,
        troubled=[_trouble(run, views["results"]) for run in troubled[:_MAX_TROUBLED]],
        more_troubled=max(0, len(troubled) - _MAX_TROUBLED),
        parameters=_parameters(runs),
        provenance=_provenance(runs),
        sweep_text=_sweep_text(folder),
    )
    return text.encode(errors="replace")


@functools.cache
def _formula(source: str) -> str:
    """As an image, since the page can fetch no fonts."""
    from pipeline.report.figures.export import draw_formula

    try:
        png, height, depth = draw_formula(source)
    except ValueError:
        return html.escape(source)
    scale = 1.15  # the figures' font looks smaller than the page's
    return (
        f'<img class="formula" alt="{html.escape(source)}" '
        f'style="height: {scale * height:.2f}em; vertical-align: {-scale * depth:.2f}em" '
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    )


def _figure(chart: Chart, png: bytes) -> dict[str, Any]:
    return {
        "name": chart.name,
        "heading": captions.heading(chart),
        "alt": rendered(captions.heading(chart)),
        "caption": "" if chart.request.look.footer else captions.footnote(chart),
        "narrow": len(chart.panels) == 1,
        "png": base64.b64encode(png).decode(),
    }


def _pinned(view: View) -> list[int]:
    """The columns that stay in sight while a table scrolls sideways."""
    names = ("a", "b") if view.is_paired else ("scheme",)
    return [index for index, key in enumerate(view.keys) if key in names] or [0]


def _trouble(run: Run, results: View) -> list[str]:
    setting = printable(describe_values(run.parameters, (*results.keys, "seed")))
    cause = last_line(run.state.error or "")
    return [run.run_id, setting, f"{run.state.status} at round {run.state.round}", printable(cause)]


def _parameters(runs: list[Run]) -> dict[str, str]:
    found: dict[str, dict[str, None]] = {}
    for key in runs[0].parameters:
        values = (run.parameters[key] for run in runs)
        distinct = dict.fromkeys(tuple(v) if isinstance(v, list) else v for v in values)
        found[key] = dict.fromkeys(value_text(value) for value in distinct if value is not None)
    return {key: _listed(list(values)) for key, values in found.items() if values}


def _provenance(runs: list[Run]) -> dict[str, str]:
    found: dict[str, set[str]] = defaultdict(set)
    for run in runs:
        for attempt in run.folder.provenance():
            for key, value in _flattened(attempt):
                found[key].add(value)
    shown = {
        key: _listed(sorted(values)) for key, values in found.items() if key not in _PER_ATTEMPT
    }
    if starts := found.get("started"):
        shown["started"] = " to ".join(sorted({min(starts), max(starts)}))
    return shown


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flattened(inner, f"{name}.{key}" if name else key)
    elif value is not None:
        yield name, shorten(value_text(value), 200)


def _listed(values: list[str]) -> str:
    if len(values) <= _MAX_VALUES:
        return ", ".join(values)
    return f"{', '.join(values[:3])}, … {values[-1]} ({len(values):,} values)"


def _sweep_text(folder: SweepFolder) -> str:
    try:
        return folder.sweep_file.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
