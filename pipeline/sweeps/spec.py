"""A sweep as it was asked for, before it is expanded."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import tomli_w

from pipeline.sweeps.axis import Axis
from sim.errors import InputError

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
    base: Table
    grid: Table
    cases: list[Table]
    excludes: dict[str, Table]  # by their place in the file
    figures: list[dict[str, Any]]
    labels: dict[str, str]
    tuned: list[str]
    slurm: dict[str, Any]
    overridden: frozenset[str]  # the keys of --set

    def axes(self) -> Iterator[Axis]:
        for table in (self.base, self.grid, *self.cases):
            yield from table.values()

    @property
    def size(self) -> int:
        """The number of points, with none left out or merged."""
        return _size(self.base) * _size(self.grid) * sum(map(_size, self.cases or [{}]))

    def points(self) -> Iterator[Point]:
        """Case by case, and in each with the grid's last key changing fastest."""
        for case in self.cases or [{}]:
            table = self.base | case | self.grid
            for values in itertools.product(*(axis.values for axis in table.values())):
                yield dict(zip(table, values, strict=True))

    def remove(self, key: str) -> None:
        for table in (self.base, self.grid, *self.cases):
            table.pop(key, None)
        self.excludes = {place: table for place, table in self.excludes.items() if key not in table}

    def to_toml(self) -> str:
        parts = [tomli_w.dumps({"name": self.name})]
        parts += [table_text("[base]", self.base)] if self.base else []
        parts += [table_text("[grid]", self.grid)] if self.grid else []
        parts += [table_text("[[cases]]", case) for case in self.cases if any(self.cases)]
        parts += [table_text("[[exclude]]", table) for table in self.excludes.values()]
        for figure in self.figures:
            body = tomli_w.dumps({"figures": figure}).removeprefix("[figures]\n")
            parts.append(f"[[figures]]\n{body}")
        parts += [tomli_w.dumps({"labels": self.labels})] if self.labels else []
        parts += [tomli_w.dumps({"tune": {"over": self.tuned}})] if self.tuned else []
        parts += [tomli_w.dumps({"slurm": self.slurm})] if self.slurm else []
        return "\n".join(parts)


def table_text(header: str, table: Table) -> str:
    """TOML with one line for each key, where tomli_w gives one to each item of a list."""
    lines = tomli_w.dumps({key: axis.to_toml() for key, axis in table.items()}, indent=0)
    return f"{header}\n" + lines.replace("[\n", "[").replace(",\n]", "]").replace(",\n", ", ")


def _size(table: Table) -> int:
    return math.prod(axis.size for axis in table.values())
