"""A run's metrics as an Arrow table, one row a round."""

from collections.abc import Iterable, Mapping, Sequence
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from pipeline.scores import OWN, of_other_tasks
from sim.measures import COUNTED, EVALUATED, TYPES, Record, in_physical_units
from sim.own_metrics import OF_AN_EVALUATION


def _arrow_type(hint: Any) -> pa.DataType:
    kind = get_args(hint)[0] if isinstance(hint, UnionType) else hint  # without its None
    if get_origin(kind) is list:
        return pa.list_(_arrow_type(get_args(kind)[0]))
    return {int: pa.int64(), float: pa.float64()}[kind]


SCHEMA = pa.schema([("round", pa.int64()), *((key, _arrow_type(x)) for key, x in TYPES.items())])


def row_of(record: Record) -> dict[str, Any]:
    """With each of the parts' own numbers as a column of its own."""
    row = dict(vars(record))
    own = row.pop("metrics")
    return row | {OWN + name: own[name] for name in sorted(own)}


def to_table(records: Sequence[Record], summaries: Mapping[str, str] | None = None) -> pa.Table:
    """`summaries` are those of the parts' own metrics. Each is stored with its column."""
    declared = summaries or {}
    own = (
        pa.field(OWN + name, pa.float64(), metadata={"summary": declared.get(name, "mean")})
        for name in {name for record in records for name in record.metrics}
    )
    return pa.Table.from_pylist(list(map(row_of, records)), schema_with(own))


def own_summaries(schema: pa.Schema) -> dict[str, str]:
    """By the column of each of the parts' own metrics. Those stored without one have means."""
    own = (field for field in schema if field.name.startswith(OWN))
    return {each.name: (each.metadata or {}).get(b"summary", b"mean").decode() for each in own}


def of_evaluations(schema: pa.Schema) -> list[str]:
    """The columns that a run's own `evaluation` has reported."""
    return [name for name, summary in own_summaries(schema).items() if summary == OF_AN_EVALUATION]


def schema_with(fields: Iterable[pa.Field]) -> pa.Schema:
    """The columns that every run has, and then the parts' own among `fields`."""
    own = {field.name: field for field in fields if field.name.startswith(OWN)}
    return pa.schema([*SCHEMA, *(own[name] for name in sorted(own))])


def for_tasks(schema: pa.Schema, tasks: Iterable[str]) -> pa.Schema:
    """Without the columns that only other tasks have."""
    foreign = of_other_tasks(tasks)
    return pa.schema(field for field in schema if field.name not in foreign)


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With nulls for a column that it lacks: a metric that is newer, or of another run's parts."""
    if table.schema == schema:
        return table
    held = set(table.column_names)
    columns = [table[f.name] if f.name in held else pa.nulls(len(table), f.type) for f in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def joined(*tables: pa.Table) -> pa.Table:
    schema = schema_with(field for table in tables for field in table.schema)
    return pa.concat_tables(conformed(table, schema) for table in tables)


def to_bytes(table: pa.Table) -> bytes:
    return parquet_bytes(table, write_page_checksum=True)


def from_bytes(content: bytes) -> pa.Table:
    """Raises OSError or ValueError if the content is damaged."""
    table = read_parquet(content)
    if "round" not in table.column_names:
        raise ValueError("it has no column round")
    return joined(table)


def schema_of(content: bytes) -> pa.Schema:
    """Much quicker than the table. Raises OSError or ValueError if the content is damaged."""
    return pq.ParquetFile(pa.BufferReader(content), pre_buffer=False).schema_arrow


def is_trained(parameters: Mapping[str, Any]) -> bool:
    """Of a run's stored parameters. Those of format 1 have no `updates`."""
    return parameters.get("updates") in (None, "trained")


def was_evaluated(table: pa.Table) -> NDArray[np.bool_]:
    """For each round, whether the model was evaluated in it."""
    return np.any([table[name].is_valid().to_numpy() for name in EVALUATED], axis=0)


def reported_rows(table: pa.Table, parameters: Mapping[str, Any]) -> NDArray[np.intp]:
    """The rounds that curves show: those evaluated, or that would be if a model were trained."""
    if is_trained(parameters):
        return np.flatnonzero(was_evaluated(table))
    rounds = np.arange(len(table))
    return np.flatnonzero(
        (rounds % parameters["eval_every"] == 0) | (rounds == parameters["rounds"])
    )


def numbers(table: pa.Table, name: str) -> NDArray[np.float64]:
    """One for each round, NaN where there is none. Of a list, it is the mean of what is known."""
    if not pa.types.is_list(table[name].type):
        return table[name].to_numpy().astype(float)
    lists = table[name].combine_chunks()
    values = lists.flatten().to_numpy(zero_copy_only=False)
    rows = np.repeat(np.arange(len(lists)), lists.value_lengths().fill_null(0).to_numpy())
    known = ~np.isnan(values)
    counts = np.bincount(rows[known], minlength=len(lists))
    return np.bincount(rows[known], values[known], len(lists)) / np.where(counts, counts, np.nan)


def with_physical_units(table: pa.Table, parameters: Mapping[str, Any]) -> pa.Table:
    """With joules and seconds worked out anew, since older runs have stored none."""
    totals = {name: numbers(table, name) for name in COUNTED}
    for name, values in in_physical_units(totals, parameters).items():
        column = pa.array(values, from_pandas=True)
        table = table.set_column(table.schema.get_field_index(name), name, column)
    return table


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
    evaluated = np.flatnonzero(was_evaluated(table)).tolist()
    extra = {row for row in evaluated if row % eval_every and row != rounds}
    for name in (*EVALUATED, *of_evaluations(table.schema)) if extra else ():
        values = [None if row in extra else v for row, v in enumerate(table[name].to_pylist())]
        field, index = table.schema.field(name), table.schema.get_field_index(name)
        table = table.set_column(index, field, pa.array(values, field.type))
    return table
