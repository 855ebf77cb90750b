"""A run's metrics as an Arrow table, one row a round."""

from collections.abc import Mapping, Sequence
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
_EVALUATED = ("accuracy", "loss", "class_accuracy", "validation_accuracy")
_AFTER_FORMAT_1 = ("energy", "predicted_nmse", "validation_accuracy")


def to_table(records: Sequence[Record]) -> pa.Table:
    return pa.Table.from_pylist([vars(record) for record in records], SCHEMA)


def to_bytes(table: pa.Table) -> bytes:
    return parquet_bytes(table, write_page_checksum=True)


def from_bytes(content: bytes) -> pa.Table:
    """Raises OSError or ValueError if the content is damaged."""
    table = read_parquet(content)
    for name in _AFTER_FORMAT_1:
        if name not in table.column_names:
            table = table.append_column(name, pa.nulls(len(table), pa.float64()))
    return table.cast(SCHEMA)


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
