"""Parquet."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Cells, Reading
from fairalloc.inputs.formats.nested import Columns

_BATCH_ROWS = 131_072
_SAMPLE_ROWS = 10_000
_DAMAGED = "it is damaged or cut short, and can't be read as Parquet. Export it again."


def open_parquet(stream: Any) -> pq.ParquetFile:
    """Open a seekable stream as Parquet, fetching only its footer."""
    try:
        return pq.ParquetFile(
            stream, buffer_size=1 << 20, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
    except (pa.ArrowException, OSError):
        raise InputError(_DAMAGED) from None


def read_parquet(stream: Any, reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested columns."""
    file = open_parquet(stream)
    reading.stored = file.schema_arrow
    columns = Columns(file.schema_arrow, reading)
    # Spark and Hive store instants in this legacy type, which Arrow takes for local time.
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}
    rows = _SAMPLE_ROWS if reading.sampling else _BATCH_ROWS
    names, start = file.schema_arrow.names, 0
    wanted = list(dict.fromkeys(names[k] for k in columns.stored))
    try:
        for batch in file.iter_batches(rows, columns=wanted, use_threads=False):
            stored = {}
            for k in columns.stored:
                same_name = batch.schema.get_all_field_indices(names[k])
                stored[k] = batch.column(same_name[names[:k].count(names[k])])
                if names[k] in instants:
                    stored[k] = stored[k].cast(pa.timestamp("us", "UTC"))
            yield columns.cells(stored, start)
            start += len(batch)
    except (pa.ArrowException, OSError):
        raise InputError(_DAMAGED) from None
