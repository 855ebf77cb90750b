"""A run's metrics as an Arrow table, one row a round."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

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
    ]
)
_EVALUATED = ("accuracy", "loss", "class_accuracy")


def to_table(records: Sequence[Record]) -> pa.Table:
    return pa.Table.from_pylist([vars(record) for record in records], SCHEMA)


def to_bytes(table: pa.Table) -> bytes:
    return parquet_bytes(table, write_page_checksum=True)


def from_bytes(content: bytes) -> pa.Table:
    """Raises OSError or ValueError if the content is damaged."""
    return read_parquet(content).cast(SCHEMA)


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
