"""Group and join rows in one way, whether they are on Spark or in this process.

A step that is written with these runs on the cluster for the job, and without Spark on a sample.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from fairalloc.engine.arrow import Batches, map_in_arrow, spark_schema, to_arrow

# Both have ``filter``, ``select`` and ``schema.names``.
Rows: TypeAlias = DataFrame | pa.Table

_HASH = "_group_hash"


def column(rows: Rows, name: str) -> Any:
    """Return a column from which to build a condition for ``rows.filter``."""
    return F.col(name) if isinstance(rows, DataFrame) else pc.field(name)


def without(rows: Rows, *names: str) -> Rows:
    """Drop columns."""
    return rows.select([name for name in rows.schema.names if name not in names])


def collect(rows: Rows) -> pa.Table:
    """Bring the rows to this process."""
    return to_arrow(rows) if isinstance(rows, DataFrame) else rows


def count_by(rows: Rows, keys: Sequence[str], count: str) -> Rows:
    """Return one row for each key, with the number of rows that have it in the column `count`."""
    others = [name for name in rows.schema.names if name not in keys]
    if isinstance(rows, DataFrame):
        firsts = (F.first(name).alias(name) for name in others)
        return rows.groupBy(*keys).agg(F.count("*").alias(count), *firsts)
    wanted: list[Any] = [([], "count_all"), *((name, "first") for name in others)]
    grouped = rows.group_by(keys, use_threads=False).aggregate(wanted)
    return grouped.rename_columns([*keys, count, *others])


def left_join(rows: Rows, lookup: Rows, on: Mapping[str, str]) -> Rows:
    """Add the columns of `lookup` but its keys. `on` maps each key of `rows` to one of those."""
    if isinstance(rows, DataFrame):
        same = [F.col(ours) == F.col(theirs) for ours, theirs in on.items()]
        return rows.join(lookup, same, "left").drop(*on.values())
    return rows.join(lookup, list(on), list(on.values()), "left outer", use_threads=False)


def by_group(
    rows: Rows,
    keys: Sequence[str],
    function: Callable[[pa.Table], pa.Table],
    added: Mapping[str, pa.DataType],
) -> Rows:
    """Call `function` with tables of whole groups. It may drop rows, and appends `added`.

    Many groups share a call, so small ones cost little. A row without a first key is in no group.
    """
    if not isinstance(rows, DataFrame):
        return function(rows)
    # Rows without a key are spread out, or they would all meet in one task.
    hashed = F.when(F.col(keys[0]).isNull(), F.xxhash64(*rows.columns)).otherwise(F.xxhash64(*keys))
    grouped = rows.withColumn(_HASH, hashed).repartition(_HASH).sortWithinPartitions(_HASH)
    schema = StructType([*rows.schema, *spark_schema(pa.schema(added))])
    return map_in_arrow(grouped, partial(_on_whole_groups, function), schema)


def _on_whole_groups(function: Callable[[pa.Table], pa.Table], batches: Batches) -> Batches:
    def apply(parts: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
        return function(pa.Table.from_batches(parts).drop_columns(_HASH)).to_batches()

    held: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        # The batch's last group may go on in the next.
        hashes = batch[_HASH].to_numpy()
        if start := int(hashes.searchsorted(hashes[-1])):
            yield from apply([*held, batch[:start]])
            held = []
        held.append(batch[start:])
    if held:
        yield from apply(held)
