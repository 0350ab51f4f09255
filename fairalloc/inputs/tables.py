"""Read a user's other tables, such as scores or factors, on Spark."""

from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from fairalloc.inputs.files import hadoop_files
from fairalloc.inputs.local import column_kinds
from fairalloc.inputs.report import total
from fairalloc.inputs.roles import Kind, Request, Role
from fairalloc.inputs.rules import StrictRules
from fairalloc.inputs.scan import scan
from fairalloc.settings.inputs import Source


def read_table(
    spark: SparkSession, source: Source, section: str, roles: Sequence[Role]
) -> DataFrame:
    """Read a table into a cached frame with one column for each role.

    Parameters
    ----------
    spark
        The session.
    source
        The path, and the options that settle ambiguities.
    section
        The section of the config that messages name.
    roles
        What to read. An optional role's column is null where absent or blank.

    Raises
    ------
    InputError
        If a row is malformed, a value is unreadable, not finite or missing, or there are no rows.
    """
    request = Request(section, source, tuple(roles))
    found = scan(spark, request, StrictRules(request.roles))
    try:
        total(found.reports).require_rows(request)
        # A cache of its own, so that the caller's unpersist frees it.
        found.rows.persist().count()
    finally:
        found.cached.unpersist()
    return found.rows


def table_columns(spark: SparkSession, source: Source, section: str) -> dict[str, Kind]:
    """Return each column's name in order, with "number", "vector" or "text" by its first cells."""
    request = Request(section, source)
    return column_kinds(hadoop_files(spark, request), request)
