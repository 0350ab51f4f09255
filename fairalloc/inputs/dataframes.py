"""Select the requested columns of a typed frame. Spark explodes its arrays and keeps its types."""

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import arrow_type
from fairalloc.inputs.formats.nested import Columns
from fairalloc.inputs.parse import start_reading
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import label_of, role_of
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.cells import BLANK, PADDING
from fairalloc.inputs.values.labels import parse_ids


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


def ready_to_join(rows: DataFrame, request: Request) -> DataFrame:
    """Make keys and blanks compare as those of a text file do. Other values keep their types."""
    numbers = {label_of(role.name) for role in request.roles if role.kind == "number"}
    changed, parse = {}, F.pandas_udf(_ids, "string")  # type: ignore[call-overload]
    for label, kind in rows.dtypes:
        column = F.col(label)
        if role_of(label).startswith("key:"):
            text = column.cast("string")
            text = F.regexp_replace(text, r"\.0+$", "") if kind.startswith("decimal") else text
            changed[label] = text if kind.endswith("int") else parse(text)
        elif kind == "string":
            text = F.btrim(column, F.lit(PADDING))
            changed[label] = F.when(~text.isin(*BLANK), text)
        elif kind in ("float", "double") and label not in numbers:
            changed[label] = F.when(~F.isnan(column), column)
    return rows.withColumns(changed)


def _ids(texts: pd.Series) -> pd.Series:
    return parse_ids(pa.array(texts, pa.string())).values.to_pandas()
