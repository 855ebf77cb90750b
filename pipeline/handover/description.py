"""What a study is made of, read from its results folder or its bundle. Its code is never run."""

import hashlib
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError

from pipeline.parameters import exact_text
from pipeline.report.analysis.machinery import Machinery
from pipeline.store.inventory import Inventory, LeftOut
from pipeline.store.origins import contributing_attempts
from pipeline.store.sweep import Run, SweepFolder
from sim.errors import InputError
from sim.parts.references import file_of, is_code
from sim.parts.registry import DATA_FILES, KINDS

DESCRIPTION = "bundle.json"
_FORMAT = 1
_LARGEST_BYTES = 256 * 2**20  # of a file in a bundle, which may unpack to any size
_RESULTS = ("accuracy", "loss", "aggregation_nmse", "symbol_nmse")  # which every release has


class StoredResult(BaseModel):
    status: str
    round: int
    checksum: str  # of its metrics


class Description(BaseModel):
    format: int = _FORMAT
    name: str
    command: str
    parameters: dict[str, list[str]]  # each one's values, and the keys of [tune]
    runs: dict[str, StoredResult]
    versions: dict[str, list[str]]
    data: dict[str, list[str]]  # airsweep's checksums of the examples that the runs read
    inventory: Inventory
    lacks_source: bool  # it names code or files, and was run before results held those

    def left_out(self) -> Iterator[LeftOut]:
        yield from self.inventory.left_out
        for name, checksums in self.data.items():
            if name in KINDS["dataset"].built_in:
                why = "airsweep fetches or makes this data set by itself"
                yield from (LeftOut(name=name, why=why, checksum=each) for each in checksums)


def describe(folder: SweepFolder) -> Description:
    plan = folder.plan()
    runs = list(folder.runs(plan))
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for row in plan.runs.drop_columns("run_id").to_pylist():
        for key, value in row.items():
            values[key] |= {} if value is None else {exact_text(value): None}
    parameters = {key: list(each) for key, each in values.items() if each}
    tune: dict[str, Sequence[object]] = {"over": plan.tuned, "seeds": plan.choosing_seeds}
    tune["halving"] = plan.search.rungs if plan.search else []
    parameters |= {f"[tune] {key}": [*map(str, each)] for key, each in tune.items() if each}
    data = defaultdict(set)
    for run in runs:
        if run.parameters["dataset"] and run.state.data_checksum:
            data[run.parameters["dataset"]].add(run.state.data_checksum.split()[0])
    inventory, text = Inventory.read(folder.path), folder.sweep_as_run() or b""
    is_current = inventory.sweep == hashlib.sha256(text).hexdigest()
    named = ((key, x) for key in {*KINDS, *DATA_FILES} for x in parameters.get(key, ()))
    has_files = any(file_of(key, x) or is_code(x) for key, x in named)
    return Description(
        name=plan.name,
        command=Machinery.of(runs).with_engine("airsweep run sweep.toml"),
        parameters=parameters,
        runs={run.run_id: _result(run) for run in runs},
        versions=_versions(runs),
        data={name: sorted(each) for name, each in data.items()},
        inventory=inventory if is_current else Inventory(),
        lacks_source=has_files and not is_current,
    )


class HandedStudy:
    """A results folder, a bundle, or an unpacked bundle."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not (path.is_file() or (path / DESCRIPTION).is_file()):
            self.description = describe(SweepFolder.existing(path))
            return
        try:
            self.description = Description.model_validate_json(self.read(DESCRIPTION))
        except ValidationError as error:
            raise InputError(
                f"{path} has a {DESCRIPTION} that is damaged, or from a later airsweep: ask for a "
                "new copy, or upgrade airsweep"
            ) from error
        if self.description.format > _FORMAT:
            raise InputError(f"{path} is from a later airsweep: upgrade to read it")

    def read(self, place: str) -> bytes:
        try:
            if self.path.is_dir():
                if not (self.path / place).resolve().is_relative_to(self.path.resolve()):
                    raise OSError("it lies outside")
                return (self.path / place).read_bytes()
            with zipfile.ZipFile(self.path) as bundle, bundle.open(place) as file:
                return file.read(_LARGEST_BYTES)
        except (OSError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as x:
            raise InputError(
                f"{self.path} is not a complete bundle or results folder: {place} cannot be read "
                f"({x})"
            ) from x


def _result(run: Run) -> StoredResult:
    rows = run.metrics().select(_RESULTS).to_pylist()
    checksum = hashlib.sha256(repr(rows).encode()).hexdigest()[:16]  # a float's repr is exact
    return StoredResult(status=run.state.status, round=run.state.round, checksum=checksum)


def _versions(runs: list[Run]) -> dict[str, list[str]]:
    found: dict[str, set[str]] = defaultdict(set)
    for attempt in (each for run in runs for each in contributing_attempts(run.folder)):
        facts = {key: attempt.get(key) for key in ("commit", "engine", "processor", "device")}
        facts |= {f"revision of {k}": x for k, x in attempt.get("revisions", {}).items() if x > 1}
        for key, value in (attempt.get("versions", {}) | facts).items():
            found[key] |= {str(value)} if value else set()
    return {key: sorted(each) for key, each in found.items() if each}
