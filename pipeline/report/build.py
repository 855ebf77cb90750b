"""The steps of a report, in order. The Parquet files come first, since they matter most."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.console import say, warn
from pipeline.report import manifest
from pipeline.report.analysis.joining import Joined, join
from pipeline.report.contents import Contents
from pipeline.report.figures.catalogue import STANDARD_NAMES
from pipeline.report.figures.charts import Chart
from pipeline.report.formats import csv_bytes, latex_bytes
from pipeline.report.page import page_bytes
from pipeline.report.views import CAPTIONS, View
from pipeline.store.files import replace_with, write_atomically, writing
from pipeline.store.metrics import parquet_bytes
from pipeline.store.sweep import SweepFolder
from pipeline.sweeps.figure_table import read_figures
from sim.errors import InputError
from sim.locks import lock_if_possible

PATIENCE_SECONDS = 20.0


def write_report(folder: SweepFolder, *, force: bool = False, figures: bool = True) -> None:
    """Bring the sweep's tables, figures and page up to date. Safe beside a running driver.

    Without `figures`, those and the page are left out, unless old ones would then stay.
    """
    with _one_at_a_time(folder):
        joined = join([folder])
        figures = figures or folder.report_file.exists()
        source = _source(folder, joined) + ", tables only" * (not figures)
        if force or not manifest.is_current(folder, source):
            written, notes = _write(folder, joined, figures)
            manifest.conclude(folder, written, source, notes)


def write_joint_report(sweeps: Sequence[SweepFolder], target: SweepFolder, command: str) -> None:
    """One report of several sweeps, in a folder that is no sweep's."""
    if target.plan_file.exists():
        raise InputError(f"{target.path} is a sweep's own folder: name another with --to")
    joined = join(sweeps)
    plan = dataclasses.replace(joined.plan, command=command)
    refuse_to_overwrite(target, plan.figures, "another --to")
    with writing(target.path):
        target.path.mkdir(parents=True, exist_ok=True)
    with _one_at_a_time(target):
        written, notes = _write(target, dataclasses.replace(joined, plan=plan))
        manifest.conclude(target, written, "", notes)


def refuse_to_overwrite(
    folder: SweepFolder,
    figures: list[dict[str, Any]],
    way_out: str = "another --out, or another name for the sweep",
) -> None:
    """With `--out .`, the sweep's folder may be one that holds the user's own files."""
    if folder.plan_file.exists() or manifest.Manifest.read(folder).files:
        return
    names = [*STANDARD_NAMES, *(request.name for request in read_figures(figures)[0])]
    endings = ("png", "pdf", "csv", "caption.txt", "caption.tex")
    files = [folder.summary_file, folder.metrics_file, folder.report_file]
    files += (f for n in names for end in endings for f in folder.figures.glob(f"{n}.{end}"))
    files += (folder.tables / f"{n}.{end}" for n in CAPTIONS for end in ("parquet", "csv", "tex"))
    if taken := sorted({str(file) for file in files if file.exists()}):
        raise InputError(
            f"{folder.path} is not a results folder, and the report would overwrite "
            f"{', '.join(taken)}: use {way_out}"
        )


@contextlib.contextmanager
def _one_at_a_time(folder: SweepFolder) -> Iterator[None]:
    """Keeps a slow report of an older state from overwriting the driver's last one."""
    waiting = (
        f"Waiting up to {PATIENCE_SECONDS:.0f} s: another report of {folder.path} holds its lock."
    )
    # Without locks each file is still whole, and a read-only folder is named when written to.
    with lock_if_possible(
        folder.path / ".report.lock", PATIENCE_SECONDS, lambda: say(waiting)
    ) as is_taken:
        if is_taken:
            warn(
                "the other report has not ended, so this one goes ahead. If that one ends later, "
                "`airsweep report` brings the tables up to date"
            )
        yield


def _source(folder: SweepFolder, joined: Joined) -> str:
    checksum = hashlib.sha256(joined.plan.to_bytes() + metadata.version("airsweep").encode())
    checksum.update(repr(folder.stored_run_ids()).encode())
    for run in joined.runs:
        checksum.update(repr(run.state).encode())
    return checksum.hexdigest()


def _write(folder: SweepFolder, joined: Joined, draws: bool = True) -> tuple[list[Path], list[str]]:
    contents = write_summaries(folder, joined)
    tables = _table_files(folder, contents.views)
    manifest.publish(folder, tables)
    if not draws:
        return [folder.summary_file, folder.metrics_file, *tables], contents.notes()

    charts, left_out = contents.charts()
    notes = contents.notes() + left_out
    schemes = contents.catalogue.all_runs.values["scheme"]
    files = _figure_files(folder, charts, schemes) if charts else {}
    figures = [(chart, files[folder.figures / f"{chart.name}.png"]) for chart in charts]
    files[folder.report_file] = page_bytes(folder, contents, figures, notes)
    manifest.publish(folder, files)
    return [folder.summary_file, folder.metrics_file, *tables, *files], notes


def write_summaries(folder: SweepFolder, joined: Joined) -> Contents:
    contents = replace_with(lambda file: _with_metrics_in(file, joined), folder.metrics_file)
    write_atomically(folder.summary_file, parquet_bytes(contents.summary))
    return contents


def _with_metrics_in(file: BinaryIO, joined: Joined) -> Contents:
    with contextlib.ExitStack() as stack:

        @functools.cache
        def writer(schema: pa.Schema) -> pq.ParquetWriter:
            options = {"compression": "zstd", "use_dictionary": ["run_id"]}
            return stack.enter_context(pq.ParquetWriter(file, schema, **options))

        return Contents(joined, lambda rows: writer(rows.schema).write_table(rows))


def _table_files(folder: SweepFolder, views: dict[str, View]) -> dict[Path, bytes]:
    files = {}
    for name, view in views.items():
        files[folder.tables / f"{name}.parquet"] = parquet_bytes(view.table)
        files[folder.tables / f"{name}.csv"] = csv_bytes(view.table.column_names, _rows(view.table))
        files[folder.tables / f"{name}.tex"] = latex_bytes(CAPTIONS[name], view.header, view.rows())
    return files


def _rows(table: pa.Table) -> Iterator[tuple[object, ...]]:
    for batch in table.to_batches(1000):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _figure_files(
    folder: SweepFolder, charts: list[Chart], schemes: list[str]
) -> dict[Path, bytes]:
    from pipeline.report.figures.export import export

    return {
        folder.figures / f"{chart.name}.{suffix}": content
        for chart in charts
        for suffix, content in export(chart, schemes).items()
    }
