"""Move Arrow tables to and from Spark, in the same way on every supported release.

Spark 4.0 added `toArrow`, `applyInArrow` and frames made from Arrow tables. On Spark 3.5 they are
built here from what it has, never through pandas, which turns integers with nulls into floats.
"""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, GroupedData, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.serializers import ArrowStreamSerializer
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema, to_arrow_type
from pyspark.sql.types import DataType, StructType

from fairalloc.engine.supported import SPARK_4

Batches = Iterator[pa.RecordBatch]


def arrow_schema(schema: StructType) -> pa.Schema:
    """Return the Arrow schema in which Spark hands over rows of this schema."""
    return to_arrow_schema(schema)


def spark_schema(schema: pa.Schema) -> StructType:
    """Return the Spark schema of a frame that holds rows of this Arrow schema."""
    return from_arrow_schema(schema)


def arrow_type(kind: DataType) -> pa.DataType:
    """Return Arrow's type for one of Spark's, or the null type if Arrow can't hold it."""
    # Later releases of Spark need the zone that earlier ones assume.
    zoned = "timezone" in inspect.signature(to_arrow_type).parameters
    zone: dict[str, Any] = {"timezone": "UTC"} if zoned else {}
    try:
        return to_arrow_type(kind, **zone)
    except PySparkException:
        return pa.null()


def to_arrow(frame: DataFrame) -> pa.Table:
    """Collect a frame on the driver."""
    if SPARK_4:
        return frame.toArrow()
    schema = to_arrow_schema(frame.schema)
    batches = frame._collect_as_arrow()  # type: ignore[operator]
    return pa.Table.from_batches(batches).cast(schema) if batches else schema.empty_table()


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Make a frame of a table that is on the driver."""
    if SPARK_4:
        return spark.createDataFrame(table)
    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=False)
    jvm: Any = spark._jvm
    batches = spark.sparkContext._serialize_to_jvm(
        table.cast(to_arrow_schema(schema)).to_batches(10_000),
        ArrowStreamSerializer(),
        jvm.PythonSQLUtils.readArrowStreamFromFile,
        jvm.ArrowIteratorServer,
    )
    rows = jvm.PythonSQLUtils.toDataFrame(batches, schema.json(), spark._jsparkSession)
    return DataFrame(rows, spark)


def map_in_arrow(
    frame: DataFrame, function: Callable[[Batches], Batches], schema: StructType | str | pa.Schema
) -> DataFrame:
    """Call `function` with the record batches of each partition."""
    return frame.mapInArrow(function, _declared(schema))


def apply_in_arrow(
    grouped: GroupedData,
    function: Callable[[pa.Table], pa.Table],
    schema: StructType | str | pa.Schema,
) -> DataFrame:
    """Call `function` with the rows of each group, in no particular order."""
    if SPARK_4:
        cast = _caster(schema)
        return grouped.applyInArrow(lambda rows: cast(function(rows)), _declared(schema))
    return _apply_by_window(grouped._df, _keys(grouped), function, schema)


def cogroup_in_arrow(
    left: GroupedData,
    right: GroupedData,
    function: Callable[[pa.Table, pa.Table], pa.Table],
    schema: StructType | str | pa.Schema,
) -> DataFrame:
    """Call `function` with each key's rows of both sides. A side that lacks the key is empty."""
    if SPARK_4:
        cast, pairs = _caster(schema), left.cogroup(right)
        return pairs.applyInArrow(lambda a, b: cast(function(a, b)), _declared(schema))

    def packed(side: GroupedData, name: str) -> DataFrame:
        keys = [key.alias(f"key_{k}") for k, key in enumerate(_keys(side))]
        return side._df.select(*keys, F.struct("*").alias(name))

    def unpack(group: pa.Table) -> pa.Table:
        sides = [group[name].drop_null() for name in ("left", "right")]
        return function(*(pa.table(side.flatten(), [f.name for f in side.type]) for side in sides))

    both = packed(left, "left").unionByName(packed(right, "right"), allowMissingColumns=True)
    keys = [F.col(name) for name in both.columns if name.startswith("key_")]
    # A union forgets how its parts were partitioned, and heavy groups would then share a task.
    if partitions := _hash_partitions(left._df):
        both = both.repartition(partitions, *keys)
    return _apply_by_window(both, keys, unpack, schema)


def _hash_partitions(frame: DataFrame) -> int:
    """Return the number of partitions into which a frame is hashed, or 0, without running it."""
    plan = frame._jdf.queryExecution().executedPlan()
    if plan.nodeName() == "AdaptiveSparkPlan":
        plan = plan.executedPlan()
    partitioning = plan.outputPartitioning()
    return partitioning.numPartitions() if "hashpartitioning" in partitioning.toString() else 0


def _declared(schema: StructType | str | pa.Schema) -> StructType | str:
    return from_arrow_schema(schema) if isinstance(schema, pa.Schema) else schema


def _caster(schema: StructType | str | pa.Schema) -> Callable[[pa.Table], pa.Table]:
    """Spark 4.0 forgets that a list's items can't be null, then refuses results that say so."""
    if not isinstance(schema, pa.Schema):
        return lambda table: table
    wanted = to_arrow_schema(from_arrow_schema(schema))
    empty = wanted.empty_table()
    return lambda table: table.select(wanted.names).cast(wanted) if len(table) else empty


def _keys(grouped: GroupedData) -> list[Column]:
    jvm: Any = grouped.session._jvm
    keys = grouped._jgd.groupingExprs()
    return [Column(jvm.org.apache.spark.sql.Column(keys.apply(k))) for k in range(keys.size())]


def _apply_by_window(
    frame: DataFrame,
    keys: list[Column],
    function: Callable[[pa.Table], pa.Table],
    schema: StructType | str | pa.Schema,
) -> DataFrame:
    """Do as `applyInArrow`. A window, like it, shuffles only if the groups are not together."""
    declared = frame.sparkSession.createDataFrame([], _declared(schema)).schema
    wanted = to_arrow_schema(declared)

    def apply(batches: Batches) -> Batches:
        for group in _groups(batches):
            if len(result := function(group)):
                yield from result.select(wanted.names).cast(wanted).to_batches()

    first = F.row_number().over(Window.partitionBy(*keys).orderBy(F.lit(0))) == 1
    return frame.select("*", first).mapInArrow(apply, declared)


def _groups(batches: Batches) -> Iterator[pa.Table]:
    """Split batches into groups. Their last column is true in the first row of each group."""
    parts: list[pa.RecordBatch] = []
    for batch in batches:
        rows, done = batch.select(range(batch.num_columns - 1)), 0
        for start in np.flatnonzero(batch.columns[-1].to_numpy(zero_copy_only=False)).tolist():
            if start > done:
                parts.append(rows[done:start])
            if parts:
                yield pa.Table.from_batches(parts)
            parts, done = [], start
        parts.append(rows[done:])
    if parts:
        yield pa.Table.from_batches(parts)
