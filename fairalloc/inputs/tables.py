"""Read a user's other tables, such as scores or factors, on Spark."""

import contextlib
from collections.abc import Sequence

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from fairalloc.errors import InputError
from fairalloc.inputs.files import openers
from fairalloc.inputs.fill_and_join import read_rows
from fairalloc.inputs.local import first_rows
from fairalloc.inputs.partitions import folder_values
from fairalloc.inputs.roles import Kind, Request, Role
from fairalloc.inputs.row_filters import StrictFilter
from fairalloc.inputs.sources import open_origin
from fairalloc.inputs.stats import total
from fairalloc.inputs.values.numbers import holds_numbers, parse_vectors
from fairalloc.settings.inputs import Source


def read_table(
    spark: SparkSession,
    source: Source,
    section: str,
    roles: Sequence[Role],
    frame: DataFrame | None = None,
) -> DataFrame:
    """Read a table into a cached frame with one column for each role.

    Raises
    ------
    InputError
        If a row is malformed, a value is unreadable, not finite or missing, or there are no rows.
    """
    request = Request(section, source, tuple(roles))
    found = read_rows(open_origin(spark, request, frame), StrictFilter(request.roles))
    try:
        stats = total(found.file_stats)
        stats.refuse_malformed()
        stats.require_rows(request)
        # A cache of its own, so that the caller's unpersist frees it.
        found.rows.persist().count()
    finally:
        found.release()
    return found.rows


def table_columns(spark: SparkSession | None, source: Source, section: str) -> dict[str, Kind]:
    """Return each column's name in order, with "number", "vector" or "text" by its first cells."""
    request = Request(section, source)
    files = openers(request, spark)
    folders = {name for path in files for name in folder_values(path)}
    sample = first_rows(files, request)
    return {name: _kind(sample[name], request.source) for name in sample if name not in folders}


def _kind(cells: pa.Array, source: Source) -> Kind:
    if holds_numbers(cells, source.decimal):
        return "number"
    with contextlib.suppress(InputError):
        return "vector" if parse_vectors(cells).mostly_read else "text"
    return "text"
