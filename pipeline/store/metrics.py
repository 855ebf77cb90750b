"""A run's metrics as an Arrow table, one row a round."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from sim.measures import Record

SCHEMA = pa.schema(
    [
        ("round", pa.int64()),
        ("accuracy", pa.float64()),
        ("loss", pa.float64()),
        ("class_accuracy", pa.list_(pa.float64())),
        ("channel_uses", pa.int64()),
        ("symbol_nmse", pa.list_(pa.float64())),
        ("aggregation_nmse", pa.float64()),
        ("energy", pa.float64()),
        ("predicted_nmse", pa.float64()),
        ("validation_accuracy", pa.float64()),
    ]
)
OWN = "metrics."  # before the name of a number of the scheme's own
_EVALUATED = ("accuracy", "loss", "class_accuracy", "validation_accuracy")
_AFTER_FORMAT_1 = ("energy", "predicted_nmse", "validation_accuracy")


def row_of(record: Record) -> dict[str, Any]:
    """With each of the scheme's own numbers as a column of its own."""
    row = dict(vars(record))
    own = row.pop("metrics")
    return row | {OWN + name: own[name] for name in sorted(own)}


def to_table(records: Sequence[Record]) -> pa.Table:
    rows = list(map(row_of, records))
    return pa.Table.from_pylist(rows, schema_with(name for row in rows for name in row))


def own_columns(names: Iterable[str]) -> list[str]:
    return sorted({name for name in names if name.startswith(OWN)})


def schema_with(names: Iterable[str]) -> pa.Schema:
    """The columns that every run has, and then the schemes' own among `names`."""
    return pa.schema([*SCHEMA, *((name, pa.float64()) for name in own_columns(names))])


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With nulls for a column that it lacks, as of an earlier format or another scheme."""
    if table.schema == schema:
        return table
    held = set(table.column_names)
    columns = [table[f.name] if f.name in held else pa.nulls(len(table), f.type) for f in schema]
    return pa.table(columns, schema.names).cast(schema)


def joined(*tables: pa.Table) -> pa.Table:
    schema = schema_with(name for table in tables for name in table.column_names)
    return pa.concat_tables(conformed(table, schema) for table in tables)


def to_bytes(table: pa.Table) -> bytes:
    return parquet_bytes(table, write_page_checksum=True)


def from_bytes(content: bytes) -> pa.Table:
    """Raises OSError or ValueError if the content is damaged."""
    table = read_parquet(content)
    if missing := {*SCHEMA.names} - {*table.column_names, *_AFTER_FORMAT_1}:
        raise ValueError(f"it has no column {min(missing)}")
    return joined(table)


def is_trained(parameters: Mapping[str, Any]) -> bool:
    """Of a run's stored parameters. Those of format 1 have no `updates`."""
    return parameters.get("updates") in (None, "trained")


def reported_rows(table: pa.Table, parameters: Mapping[str, Any]) -> NDArray[np.intp]:
    """The rounds that curves show: those evaluated, or that would be if a model were trained."""
    if is_trained(parameters):
        return np.flatnonzero(~np.isnan(table["accuracy"].to_numpy()))
    rounds = np.arange(len(table))
    return np.flatnonzero(
        (rounds % parameters["eval_every"] == 0) | (rounds == parameters["rounds"])
    )


def mean_symbol_nmse(table: pa.Table) -> NDArray[np.float64]:
    """For each round, over the clients that spoke. NaN where none did."""
    lists = table["symbol_nmse"].combine_chunks()
    values = lists.flatten().to_numpy(zero_copy_only=False)
    rows = np.repeat(np.arange(len(lists)), lists.value_lengths().fill_null(0).to_numpy())
    known = ~np.isnan(values)
    counts = np.bincount(rows[known], minlength=len(lists))
    return np.bincount(rows[known], values[known], len(lists)) / np.where(counts, counts, np.nan)


def parquet_bytes(table: pa.Table, compression: str = "zstd", **options: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression=compression, **options)
    return sink.getvalue().to_pybytes()


def read_parquet(content: bytes) -> pa.Table:
    """On this thread alone: an Arrow thread that frees `content` as Python exits aborts it."""
    source = pa.BufferReader(content)
    file = pq.ParquetFile(source, pre_buffer=False, page_checksum_verification=True)
    return file.read(use_threads=False)


def prefix(table: pa.Table, rounds: int, eval_every: int) -> pa.Table:
    """The rows that a run of `rounds` rounds reports.

    An evaluation made only because the run once ended there is hidden, so that an extended run
    reads the same as one that went straight through.
    """
    table = table.slice(0, rounds + 1)
    accuracy = table["accuracy"].to_pylist()
    extra = {
        row
        for row, value in enumerate(accuracy)
        if value is not None and row % eval_every and row != rounds
    }
    for name in _EVALUATED if extra else ():
        values = [None if row in extra else v for row, v in enumerate(table[name].to_pylist())]
        field = SCHEMA.field(name)
        table = table.set_column(SCHEMA.get_field_index(name), field, pa.array(values, field.type))
    return table
