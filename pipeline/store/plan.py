"""plan.parquet: the runs that a sweep asks for, so that its folder reads without its code."""

import itertools
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipeline.parameters import varying
from pipeline.store.files import FORMAT_VERSION, check_format
from pipeline.store.metrics import parquet_bytes, read_parquet
from pipeline.store.search import Search
from sim.errors import InputError
from sim.parameters.config import DEFAULTS, Config
from sim.planning.prepare import Setup

_TYPES = {
    "integer": pa.int64(),
    "number": pa.float64(),
    "string": pa.string(),
    "boolean": pa.bool_(),
}
_CHUNK = 5000


@dataclass(frozen=True)
class Plan:
    name: str
    runs: pa.Table  # `run_id` and a typed column per parameter, null where it has no effect
    case_keys: list[str] = field(default_factory=list)  # the parameters set in [[cases]]
    figures: list[dict[str, Any]] = field(default_factory=list)  # the [[figures]] tables
    command: str = ""  # reproduces the sweep
    labels: dict[str, str] = field(default_factory=dict)  # the [labels] table
    tuned: list[str] = field(default_factory=list)  # the parameters of [tune]
    default_sparsities: list[int] = field(default_factory=list)  # of its models, for a filter
    search: Search | None = None

    def axes(self) -> list[str]:
        return varying(self.runs.to_pydict())

    @property
    def choosing_seeds(self) -> list[int]:
        """Those that are in no reported mean."""
        return self.search.seeds if self.search else []

    def roles(self) -> list[str]:
        """For each run, unless no seeds are set apart to choose."""
        choosing = set(self.choosing_seeds)
        seeds = self.runs["seed"].to_pylist() if choosing else []
        return ["chooses" if seed in choosing else "reports" for seed in seeds]

    def to_bytes(self) -> bytes:
        about = {key: value for key, value in vars(self).items() if key not in ("runs", "search")}
        about |= {"search": vars(self.search)} if self.search else {}
        metadata = {"airsweep": json.dumps({"format": FORMAT_VERSION, **about})}
        return parquet_bytes(self.runs.replace_schema_metadata(metadata), "snappy")

    @classmethod
    def read(cls, path: Path) -> "Plan":
        try:
            table = read_parquet(path.read_bytes())
            about = json.loads((table.schema.metadata or {})[b"airsweep"])
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{path} cannot be read ({error}). The runs are unharmed: "
                "`airsweep run` on the sweep writes this file again"
            ) from error
        check_format(about.pop("format"), path)
        search = Search.from_json(about.pop("search")) if "search" in about else None
        return cls(runs=table.replace_schema_metadata(None), search=search, **about)


def runs_table(setups: Sequence[Setup]) -> pa.Table:
    """The `runs` of a Plan."""
    return rows_table({"run_id": setup.run_id, **setup.parameters()} for setup in setups)


def rows_table(runs: Iterable[dict[str, Any]]) -> pa.Table:
    properties = Config.model_json_schema()["properties"]
    schema = pa.schema([("run_id", pa.string())] + [(k, _type(properties[k])) for k in DEFAULTS])
    batches = []
    options: dict[str, dict[int, Any]] = {}
    left = iter(runs)
    while rows := list(itertools.islice(left, _CHUNK)):
        batches.append(pa.RecordBatch.from_pylist(rows, schema))
        for index, row in enumerate(rows, _CHUNK * (len(batches) - 1)):
            for key in row.keys() - DEFAULTS.keys() - {"run_id"}:
                options.setdefault(key, {})[index] = row[key]
    table = pa.Table.from_batches(batches, schema)
    for key, values in sorted(options.items()):
        table = table.append_column(key, _option_column([values.get(i) for i in range(len(table))]))
    return table


def _type(json_schema: dict[str, Any]) -> pa.DataType:
    kind = json_schema.get("anyOf", [json_schema])[0]
    return pa.list_(_type(kind["items"])) if kind["type"] == "array" else _TYPES[kind["type"]]


def _option_column(values: list[Any]) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):  # two plugins give one name different types
        return pa.array([None if value is None else str(value) for value in values], pa.string())
