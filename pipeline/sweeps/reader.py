"""From a parsed sweep file and --set to a Spec, with every key and value checked."""

import os
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from pipeline.parameters import option_of
from pipeline.sweeps.axis import (
    Axis,
    canonical_key,
    flattened,
    is_folder,
    is_parameter,
    listed,
    nearest_key,
)
from pipeline.sweeps.figure_table import read_figures
from pipeline.sweeps.label_table import read_labels
from pipeline.sweeps.overrides import parse_settings
from pipeline.sweeps.slurm_table import check_table
from pipeline.sweeps.spec import MAX_RUNS, Findings, Spec, Table
from pipeline.sweeps.tune_table import Tune, read_tune
from pipeline.sweeps.typed import Bracketed, is_one_list, list_notes, point_notes
from sim.data import DataName
from sim.hints import spelled, suggestion
from sim.parameters.config import DEFAULTS, suggest_parameter
from sim.parts.loading import Part, load_part
from sim.parts.namespace import import_first_from
from sim.parts.references import file_of, label_of
from sim.parts.registry import KINDS

_TABLES = ("base", "grid", "cases", "exclude", "figures", "labels", "tune", "slurm")
_SECTIONS = ("name", "import_path", *_TABLES)
_LONGEST_NAME = 200  # bytes; file systems allow 255


def read_spec(
    document: dict[str, Any], path: Path, settings: Sequence[str], findings: Findings
) -> Spec:
    """Whatever is wrong goes to `findings` and is left out of the result."""
    given = parse_settings(settings, findings)
    parts: list[Part] = []
    file = _Reader(str(path), path.absolute().parent, findings, parts)
    command_line = _Reader("--set", Path(), findings, parts)
    sections = file.sections(document)
    name = _name(given.pop("name", sections.get("name", path.stem)), findings)
    import_first_from(import_path := file.folders(sections, "import_path"))
    base, grid = file.section(sections, "base"), file.section(sections, "grid")
    cases = file.repeated(sections, "cases")
    # How an option's value reads depends on the code that takes it.
    parts += command_line.parts_in([given]) + file.parts_in([base, grid, *cases.values()], given)
    overrides = command_line.table("", given)
    given = {command_line.as_declared(key): value for key, value in given.items()}
    mistakes: list[str] = []
    spec = Spec(
        name=name,
        import_path=import_path,
        base=file.table("[base]", base, given),
        grid=file.table("[grid]", grid, given),
        cases=[file.table(*case, given) for case in cases.items()],
        excludes={
            place: file.exclusion(place, table)
            for place, table in file.repeated(sections, "exclude").items()
        },
        figures=list(file.repeated(sections, "figures").values()),
        labels=read_labels(file.section(sections, "labels"), mistakes),
        tune=read_tune(file.section(sections, "tune"), mistakes) if "tune" in sections else Tune(),
        slurm=file.section(sections, "slurm"),
        overridden=frozenset(given),
    )
    others = *check_table(spec.slurm), *read_figures(spec.figures)[1], *mistakes
    for problem in (*_list_problems(spec), *_repeated_keys(spec), *others):
        findings.problems.append(f"{path}: {problem}")
    _override(spec, overrides, [key for key, _ in flattened(grid)])
    findings.problems += _shared_labels(spec)
    return spec


def read_data_name(written: str, settings: Sequence[str]) -> DataName:
    """One data set with its options, from the command line."""
    findings, parts = Findings(), list[Part]()
    reader = _Reader("", Path(), findings, parts)
    given = parse_settings(settings, findings)
    findings.problems += (
        f"--set {key}: only dataset_options.NAME and task can be set here"
        for key in given
        if not (key.startswith("dataset_options.") or key == "task")
    )
    parts += reader.parts_in([{"dataset": written}])
    # There is no axis here, so a list in brackets is one value.
    given |= {key: [list(x)] for key, x in given.items() if isinstance(x, Bracketed) and len(x) > 1}
    table = reader.table("", {"dataset": written} | given)
    findings.problems += (f"--set {key}: takes one value" for key in table if table[key].size > 1)
    findings.raise_problems()
    (name,) = table.pop("dataset").values
    (task,) = table.pop("task").values if "task" in table else (DEFAULTS["task"],)
    options = tuple((key.partition(".")[2], axis.values[0]) for key, axis in table.items())
    return DataName(name, options, task)


class _Reader:
    """Reads tables that came from `origin`, whose files are relative to `folder`."""

    def __init__(self, origin: str, folder: Path, findings: Findings, parts: list[Part]) -> None:
        self._origin, self._folder, self._findings = origin, folder, findings
        self._parts = parts

    def parts_in(self, tables: list[dict[str, Any]], skip: Collection[str] = ()) -> list[Part]:
        """Those that can be loaded. What is wrong with the others is told with their table."""
        named = (item for table in tables for item in flattened(table))
        axes = (
            Axis.read(k, v, self._folder, [], False) for k, v in named if k in {*KINDS} - {*skip}
        )
        return list({load_part(axis.key, value) for axis in axes for value in axis.items})

    def sections(self, document: dict[str, Any]) -> dict[str, Any]:
        sections = {}
        for written, content in document.items():
            key = canonical_key(written)
            if key in sections:
                self._report("", f"{key} is given twice")
            elif key in _SECTIONS:
                sections[key] = content
            elif is_parameter(key) or key.endswith("_options"):
                self._report("", f"{written} must come under [base] or [grid]")
                self._lose(key)
            else:
                rule = f"a sweep file has only {', '.join(_SECTIONS)}"
                hint = suggestion(key, _SECTIONS) or suggest_parameter(key, DEFAULTS)
                self._report("", f"{written!r} is unknown: {rule}{hint}")
                self._lose(*DEFAULTS)  # it may have held any of them
        return sections

    def section(self, sections: dict[str, Any], key: str) -> dict[str, Any]:
        content = sections.get(key, {})
        if isinstance(content, dict):
            return content
        self._report("", f"{key} must be one table, headed [{key}]")
        self._lose(*(DEFAULTS if key in ("base", "grid") else ()))
        return {}

    def folders(self, sections: dict[str, Any], key: str) -> list[str]:
        found = []
        for each in listed(key, sections.get(key, [])):
            if isinstance(each, str) and is_folder(each, self._folder):
                found.append(str((self._folder / Path(each).expanduser()).resolve()))
            else:
                self._report("", f"{key} has {each!r:.80}, which is no folder in {self._folder}")
        return found

    def repeated(self, sections: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
        """Tables by their place. One alone may have single brackets."""
        content = sections.get(key, [])
        tables = content if isinstance(content, list) else [content]
        if all(isinstance(table, dict) for table in tables):
            return {f"[[{key}]] {number}": table for number, table in enumerate(tables, 1)}
        self._report("", f"{key} must be tables, each headed [[{key}]]")
        self._lose(*(DEFAULTS if key != "figures" else ()))
        return {}

    def table(self, place: str, written: dict[str, Any], skip: Collection[str] = ()) -> Table:
        table: Table = {}
        for key, value in flattened(written):
            if (key := self.as_declared(key)) in table:
                self._report(place, f"{key} is given twice")
            elif key not in skip and (axis := self._axis(place, key, value)):
                table[key] = axis
        return table

    def as_declared(self, key: str) -> str:
        """An option in the spelling of the code that takes it, British or American."""
        owner, name = option_of(key) or ("", "")
        declared = (each for part in self._parts if part.key == owner for each in part.options)
        return f"{owner}_options.{spelled(name, declared)}" if owner else key

    def exclusion(self, place: str, written: dict[str, Any]) -> Table:
        if not any(flattened(written)):
            self._report(place, "is empty, so it would drop every run: give it a key, or remove it")
        table = self.table(place, written)
        for key in [key for key, axis in table.items() if axis.size > MAX_RUNS]:
            self._report(place, f"{key} has more values than the limit of {MAX_RUNS:,} runs")
            del table[key]
        return table

    def _axis(self, place: str, key: str, value: Any) -> Axis | None:
        if not is_parameter(key):
            hint = "; it goes above the first table" if key in _SECTIONS else nearest_key(key)
            self._report(place, f"{key!r} is not a parameter{hint}")
            self._lose(*(known for known in DEFAULTS if repr(known) in hint))
            return None
        problems: list[str] = []
        owner, name = option_of(key) or ("", "")
        options = [p.options[name] for p in self._parts if p.key == owner and name in p.options]
        if is_one_list(value, options, in_base=place == "[base]"):
            value = [value]
        self._findings.notes += (*point_notes(key, value), *list_notes(key, value, options))
        colons = not any(option.accepts("0:1") for option in options)
        axis = Axis.read(key, value, self._folder, problems, colons)
        for problem in problems:
            self._report(place, problem)
            self._findings.faulty.add(key)
        if not axis.items:
            self._lose(key)
            return None
        return axis

    def _report(self, place: str, problem: str) -> None:
        where = f"{self._origin} {place}".strip()
        self._findings.problems.append(f"{where}: {problem}" if where else problem)

    def _lose(self, *keys: str) -> None:
        self._findings.faulty.update(keys)
        self._findings.unknown.update(keys)


def _name(written: Any, findings: Findings) -> str:
    name = str(written).replace("\xa0", " ").strip()
    if isinstance(written, bool) or not isinstance(written, str | int) or not name:
        rule = "must be text, and not empty"
    elif "/" in name or "\\" in name or name.startswith((".", "~")):
        rule = "must be a folder's name, not a path: no / or \\, and no . or ~ at the start"
    elif any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name):
        rule = "must hold no control characters or line breaks"
    elif not _can_be_a_file_name(name):
        rule = "cannot be a folder's name in this locale; set PYTHONUTF8=1"
    elif len(name.encode()) > _LONGEST_NAME:
        rule = f"must be at most {_LONGEST_NAME} bytes long"
    elif name.lower().startswith(("mlflow.db", "mlflow.artifacts")):
        rule = "is kept for the MLflow mirror, which shares the results root"
    else:
        return name
    findings.problems.append(f"the sweep's name = {written!r:.80}: {rule}")
    return name


def _can_be_a_file_name(name: str) -> bool:
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return False
    return True


def _list_problems(spec: Spec) -> Iterator[str]:
    for key, axis in spec.base.items():
        if axis.size > 1:
            yield f"[base] gives {key} {axis.size:,} values: it takes one, so move {key} to [grid]"
    for number, case in enumerate(spec.cases, 1):
        # Some would expect two lists to be crossed, and others to be paired.
        if len(lists := [key for key, axis in case.items() if axis.size > 1]) > 1:
            yield (
                f"[[cases]] {number} gives several values to {' and '.join(lists)}: only one key "
                "may have them, so write more [[cases]] or use [grid]"
            )


def _repeated_keys(spec: Spec) -> Iterator[str]:
    places = {"[base]": spec.base, "[grid]": spec.grid}
    places["[[cases]]"] = {key: axis for case in spec.cases for key, axis in case.items()}
    for key in dict.fromkeys(axis.key for axis in spec.axes()):
        if len(found := [place for place, table in places.items() if key in table]) > 1:
            yield f"{key} is given in {' and in '.join(found)}: keep it in one place"


def _override(spec: Spec, overrides: Table, grid_order: list[str]) -> None:
    """An axis keeps its place in the grid, so that the runs keep their order."""
    for key, axis in overrides.items():
        (spec.grid if axis.size > 1 or key in grid_order else spec.base)[key] = axis
    spec.grid = {key: spec.grid[key] for key in (*grid_order, *spec.grid) if key in spec.grid}


def _shared_labels(spec: Spec) -> Iterator[str]:
    """Results name a file without its folder, so they could not tell these apart."""
    first: dict[tuple[str, str], str] = {}
    for axis in spec.axes():
        for value in axis.items:
            if isinstance(value, str) and file_of(axis.key, value):
                label = label_of(axis.key, value)
                if (other := first.setdefault((axis.key, label), value)) != value:
                    yield (
                        f"{axis.key} = {other!r} and {value!r} would both be called {label} in "
                        "the results: rename one file"
                    )
