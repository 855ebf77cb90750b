"""Reading a sweep's folder by its documented files alone, and comparing two exactly."""

import csv
import json

import numpy as np
import pyarrow.parquet as pq


def run_ids(folder):
    return pq.read_table(folder / "plan.parquet")["run_id"].to_pylist()


def attempts(folder, run):
    return json.loads((folder / "runs" / run / "provenance.json").read_text())


def engines(folder):
    """By run id, the engine of each attempt."""
    return {run: [each["engine"] for each in attempts(folder, run)] for run in run_ids(folder)}


def read_columns(file):
    if file.suffix == ".parquet":
        return pq.read_table(file).to_pydict()
    with file.open(encoding="utf-8-sig", newline="") as lines:
        return {name: values for name, *values in zip(*csv.reader(lines), strict=True)}


def table_differences(old_file, new_file, *, ignore=(), only_runs=None):
    """What the new table has lost of the old one: a column, its place or a value.

    New columns must follow the old ones, but for the parts' own metrics, which always come last.
    Those in `ignore` are taken out of both tables.
    """
    where = f"{old_file.parent.name}/{old_file.name}"
    if not new_file.exists():
        return [f"{where} is missing"]
    old, new = (_rows_of(read_columns(file), only_runs) for file in (old_file, new_file))
    old, new = ({k: v for k, v in each.items() if k not in ignore} for each in (old, new))
    if only_runs:  # a sweep of some of the runs has no columns for the others' own metrics
        unused = [k for k, v in old.items() if k.startswith("metrics.") and set(v) == {None}]
        old = {k: v for k, v in old.items() if k in new or k not in unused}
    if missing := [name for name in old if name not in new]:
        return [f"{where} lacks the columns {missing}"]
    found = []
    file_is_a_table = old_file.parent.name != "figures"
    placed = [name for name in old if not (name.startswith("metrics.") and file_is_a_table)]
    if list(new)[: len(placed)] != placed:
        found.append(f"{where} must start with the columns {placed}, but has {list(new)}")
    for name in old:
        if len(old[name]) != len(new[name]):
            return [*found, f"{where} has {len(new[name])} rows, not {len(old[name])}"]
        changed = {}
        for row, (before, now) in enumerate(zip(old[name], new[name], strict=True)):
            # A float's repr is exact, NaN equals NaN in it, and 1 differs from 1.0.
            if repr(before) != repr(now):
                run = f"run {old['run_id'][row]}" if "run_id" in old else ""
                changed.setdefault(run, f"{where}, row {row} {run}: {name} is {now}, not {before}")
        found += changed.values()
    return found


def _rows_of(columns, runs):
    if runs is None:
        return columns
    rows = [row for row, run in enumerate(columns["run_id"]) if run in runs]
    return {name: [values[row] for row in rows] for name, values in columns.items()}


def run_differences(old, new, runs):
    """Where these runs differ between two folders: status, any round's metrics, final model."""
    found = table_differences(old / "metrics.parquet", new / "metrics.parquet", only_runs=runs)
    for run in runs:
        old_run, new_run = old / "runs" / run, new / "runs" / run
        before, now = (json.loads((each / "state.json").read_text()) for each in (old_run, new_run))
        keys = ("status", "round", "data_checksum")
        found += [
            f"run {run}: {k} is {now[k]}, not {before[k]}" for k in keys if now[k] != before[k]
        ]
        if (old_run / "model.npz").exists():  # the link alone has none
            found += array_differences(old_run / "model.npz", new_run / "model.npz")
    return found


def array_differences(old_file, new_file):
    with np.load(old_file) as old, np.load(new_file) as new:
        changed = [name for name in old if name not in new or _bits(old[name]) != _bits(new[name])]
    return [f"{old_file.parent.name}/{old_file.name} has other {name}" for name in changed]


def _bits(array):
    return array.dtype, array.shape, array.tobytes()


def report_files(folder):
    """The numbers of a report, as paths within its folder."""
    patterns = ("summary.parquet", "metrics.parquet", "tables/*.parquet", "*/*.csv")
    return [file.relative_to(folder) for each in patterns for file in sorted(folder.glob(each))]


def assert_none(differences):
    assert not differences, "\n".join([f"{len(differences)} differences:", *differences[:200]])
