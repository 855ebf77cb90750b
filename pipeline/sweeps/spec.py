"""A sweep as it was asked for, before it is expanded."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import tomli_w

from pipeline.parameters import is_tuned
from pipeline.sweeps.axis import Axis
from pipeline.sweeps.tune_table import Tune
from sim.errors import InputError
from sim.hints import spelled
from sim.parameters.config import DEFAULTS
from sim.parts.references import file_of
from sim.parts.registry import FOLDER

MAX_RUNS = 250_000
_MOST_PROBLEMS = 50

Table = dict[str, Axis]
Point = dict[str, Any]  # one value for each parameter that the sweep sets


@dataclass
class Findings:
    """Mistakes are collected, so that the user can mend them all in one go."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Checks that rest on a mistake would only add false ones, so these are kept track of.
    faulty: set[str] = field(default_factory=set)  # parameters that lost a value to a mistake
    unknown: set[str] = field(default_factory=set)  # those among them that have none left

    def raise_problems(self) -> None:
        problems = list(dict.fromkeys(self.problems))
        if (more := len(problems) - _MOST_PROBLEMS) > 1:
            problems[_MOST_PROBLEMS - 1 : -1] = [f"{more} more mistakes are not shown"]
        if problems:
            raise InputError(*problems)


@dataclass
class Spec:
    name: str
    import_path: list[str]  # folders in which modules are looked for first
    base: Table
    grid: Table
    cases: list[Table]
    excludes: dict[str, Table]  # by their place in the file
    figures: list[dict[str, Any]]
    labels: dict[str, str]
    tune: Tune
    slurm: dict[str, Any]
    overridden: frozenset[str]  # the keys of --set

    def axes(self) -> Iterator[Axis]:
        for table in (self.base, self.grid, *self.cases):
            yield from table.values()

    @property
    def size(self) -> int:
        """The number of points, with none left out or merged."""
        return sum(map(self._size_of, self._tables()))

    @property
    def tuned(self) -> list[str]:
        """The keys of [tune], as the tables spell them."""
        keys = {axis.key for axis in self.axes()}
        return [spelled(key, keys) for key in self.tune.over]

    def points(self) -> Iterator[Point]:
        """Case by case, and in each with the grid's last key changing fastest."""
        for table in self._tables():
            drawn = self._to_draw(table)
            rest = {key: axis.values for key, axis in table.items() if key not in drawn}
            for sample in _draw(drawn, self.tune.samples or 1):
                for values in itertools.product(*rest.values()):
                    yield dict(zip(rest, values, strict=True)) | sample

    def _tables(self) -> Iterator[Table]:
        """One for each case. Its seeds include those that choose."""
        for case in self.cases or [{}]:
            table = self.base | case | self.grid
            if choosing := self.tune.seeds:
                reporting = table["seed"].items if "seed" in table else (DEFAULTS["seed"],)
                table["seed"] = Axis("seed", (*choosing.items, *reporting))
            yield table

    def _to_draw(self, table: Table) -> Table:
        """The tuned axes, if they have more combinations than `samples`."""
        if not self.tune.samples:
            return {}
        over = self.tuned
        axes = {key: table[key] for key in sorted(table) if is_tuned(key, over, {})}
        axes = {key: axis for key, axis in axes.items() if 1 < axis.size <= MAX_RUNS}
        return axes if _size(axes) > self.tune.samples else {}

    def _size_of(self, table: Table) -> int:
        drawn = self._to_draw(table)
        return _size(table) // _size(drawn) * (self.tune.samples or 1) if drawn else _size(table)

    def remove(self, key: str) -> None:
        for table in (self.base, self.grid, *self.cases):
            table.pop(key, None)
        self.excludes = {place: table for place, table in self.excludes.items() if key not in table}

    def with_files_at(self, places: Mapping[str, str], import_path: list[str]) -> "Spec":
        """`places` has the new path for each file that it names."""

        def moved(key: str, value: Any) -> Any:
            file = (isinstance(value, str) and file_of(key, value)) or ""
            old = file.rstrip(FOLDER)
            return places[old] + value.removeprefix(old) if old in places else value

        def table(axes: Table) -> Table:
            return {k: Axis(k, tuple(moved(k, x) for x in axes[k].items)) for k in axes}

        return replace(
            self,
            import_path=import_path,
            base=table(self.base),
            grid=table(self.grid),
            cases=list(map(table, self.cases)),
            excludes={place: table(each) for place, each in self.excludes.items()},
        )

    def to_toml(self) -> str:
        top = {"name": self.name, "import_path": self.import_path}
        parts = [tomli_w.dumps({key: value for key, value in top.items() if value})]
        parts += [table_text("[base]", self.base)] if self.base else []
        parts += [table_text("[grid]", self.grid)] if self.grid else []
        parts += [table_text("[[cases]]", case) for case in self.cases if any(self.cases)]
        parts += [table_text("[[exclude]]", table) for table in self.excludes.values()]
        for figure in self.figures:
            body = tomli_w.dumps({"figures": figure}).removeprefix("[figures]\n")
            parts.append(f"[[figures]]\n{body}")
        parts += [tomli_w.dumps({"labels": self.labels})] if self.labels else []
        parts += [tomli_w.dumps({"tune": self.tune.to_toml()})] if self.tune.over else []
        parts += [tomli_w.dumps({"slurm": self.slurm})] if self.slurm else []
        return "\n".join(parts)


def table_text(header: str, table: Table) -> str:
    """TOML with one line for each key, where tomli_w gives one to each item of a list."""
    lines = tomli_w.dumps({key: axis.to_toml() for key, axis in table.items()}, indent=0)
    return f"{header}\n" + lines.replace("[\n", "[").replace(",\n]", "]").replace(",\n", ", ")


def _draw(axes: Table, count: int) -> Iterator[Point]:
    """Different combinations, in the grid's order. A larger count keeps those of a smaller one.

    Stored sweeps depend on the draws, so they come from a hash and not from a library's generator.
    """
    total = math.prod(len(axis.values) for axis in axes.values())
    indices: set[int] = set()
    numbers = itertools.count()
    while len(indices) < min(count, total):
        indices.add(int(hashlib.sha256(b"%d" % next(numbers)).hexdigest(), 16) % total)
    for index in sorted(indices):
        point = {}
        for key, axis in reversed(axes.items()):
            index, place = divmod(index, len(axis.values))
            point[key] = axis.values[place]
        yield point


def _size(table: Table) -> int:
    return math.prod(axis.size for axis in table.values())
