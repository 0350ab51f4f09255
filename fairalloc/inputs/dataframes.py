"""Select the requested columns of a typed frame. Spark explodes its arrays and keeps its types."""

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import arrow_type
from fairalloc.inputs.formats.nested import Columns
from fairalloc.inputs.parse import start_reading
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import label_of
from fairalloc.inputs.stats import ReadStats


def arrow_schema(frame: DataFrame) -> pa.Schema:
    """Return a frame's columns, with the null type for any that Arrow can't hold."""
    return pa.schema((column.name, arrow_type(column.dataType)) for column in frame.schema)


def select_roles(
    frame: DataFrame, request: Request, path: str, schema: pa.Schema
) -> tuple[DataFrame, ReadStats]:
    """Return a column for each role that `frame` has, and stats that name those columns."""
    stats = ReadStats(path)
    columns = Columns(schema, start_reading(request, path, stats))
    # Names may be repeated, or hold dots.
    frame = frame.toDF(*map(str, range(len(schema))))
    exploded: dict[tuple[int, ...], str] = {}

    def reach(steps: tuple[int, ...]) -> tuple[Column, pa.DataType]:
        if len(steps) == 1:
            column, kind = F.col(str(steps[0])), schema.types[steps[0]]
        else:
            parent, struct = reach(steps[:-1])
            column, kind = parent[struct[steps[-1]].name], struct[steps[-1]].type
        return (F.col(exploded[steps]), kind.value_type) if steps in exploded else (column, kind)

    for k, array in enumerate(columns.arrays):
        frame = frame.withColumn(f"element_{k}", F.explode_outer(reach(array)[0]))
        exploded[array] = f"element_{k}"
    leaves = columns.leaves.items()
    rows = frame.select([reach(leaf.path)[0].alias(label_of(role)) for role, leaf in leaves])
    types = dict(rows.dtypes)
    for role, leaf in leaves:
        # Spark reads Parquet's nanosecond times as plain integers.
        if pa.types.is_timestamp(leaf.type) and types[label := label_of(role)] == "bigint":
            zoned = "TIMESTAMP" if leaf.type.tz else "TIMESTAMP_NTZ"
            time = f"{zoned} '1970-01-01 00:00:00{'Z' if leaf.type.tz else ''}'"
            since = f"INTERVAL '1' SECOND * ({label} div 1000000000)"
            rows = rows.withColumn(label, F.expr(f"{time} + {since}"))
    return rows, stats
