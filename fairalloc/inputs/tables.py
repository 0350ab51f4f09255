"""Read a user's other tables, such as scores or factors, on Spark."""

from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from fairalloc.inputs.files import openers
from fairalloc.inputs.fill_and_join import read_rows
from fairalloc.inputs.local import column_kinds
from fairalloc.inputs.roles import Kind, Request, Role
from fairalloc.inputs.row_filters import StrictFilter
from fairalloc.inputs.sources import open_origin
from fairalloc.inputs.stats import total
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


def table_columns(spark: SparkSession, source: Source, section: str) -> dict[str, Kind]:
    """Return each column's name in order, with "number", "vector" or "text" by its first cells."""
    request = Request(section, source)
    return column_kinds(openers(request, spark), request)
