"""Split clusters into shards that fit a task's memory, and lay them out for Spark."""

import math
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

# However few the products, a task holds its resellers' rows and lists too.
_MAX_RESELLERS = 30_000
_MAX_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Shards:
    """Resellers with a ``shard``, numbered from the largest down, and a ``slot`` to group by.

    Each shard has a partition to itself, so the largest start first and no task gets two.
    `clusters` and `sizes` have one entry a shard.
    """

    resellers: DataFrame
    clusters: np.ndarray
    sizes: np.ndarray


def shard_capacity(task_memory_mb: int, products: int, list_length: int) -> int:
    """Return how many resellers' float32 utilities fit into a task's budget."""
    fitting = task_memory_mb * 2**20 // (4 * products)
    return max(1, min(fitting, _MAX_RESELLERS, _MAX_ENTRIES // list_length))


def parts_for(resellers: int, capacity: int) -> int:
    """Return into how many parts to hash `resellers`, so that each stays within `capacity`."""
    if resellers <= capacity:
        return 1
    return math.ceil(resellers / max(capacity - 4 * math.sqrt(capacity), capacity / 4))


def part_of(parts: Column | int) -> Column:
    """Return a number below `parts` for each reseller, independent of the samples drawn by key."""
    return F.pmod(F.xxhash64("key"), parts).cast("int")


def into_slots(frame: DataFrame, number: str, count: int) -> DataFrame:
    """Add a ``slot`` column, and send the rows whose `number` is k to partition k."""
    slot = _lookup(_slots(frame.sparkSession, count), F.col(number))
    return frame.withColumn("slot", slot).repartition(count, "slot")


def split_into_shards(resellers: DataFrame, capacity: int) -> Shards:
    """Shard `resellers`, which has a ``cluster_id`` and should be cached."""
    counts = dict(map(tuple, resellers.groupBy("cluster_id").count().collect()))
    parts = [parts_for(counts.get(number, 0), capacity) for number in range(max(counts) + 1)]
    first, cluster = np.cumsum([0, *parts]), F.col("cluster_id")
    pieces = resellers.withColumn(
        "shard", _lookup(first.tolist(), cluster) + part_of(_lookup(parts, cluster))
    )
    sizes = np.zeros(first[-1], np.int64)
    for piece, count in pieces.groupBy("shard").count().collect():
        sizes[piece] = count
    order = np.argsort(-sizes, kind="stable")
    numbered = pieces.withColumn("shard", _lookup(np.argsort(order).tolist(), F.col("shard")))
    order = order[: np.count_nonzero(sizes)]
    clusters = np.repeat(np.arange(len(parts)), parts)[order]
    return Shards(into_slots(numbered, "shard", len(order)), clusters, sizes[order])


def _lookup(values: list[int], position: Column) -> Column:
    return F.get(F.expr(f"array({', '.join(map(str, values))})"), position)


def _slots(spark: SparkSession, count: int) -> list[int]:
    """Return, for each of `count` partitions, a number that Spark hashes to it."""
    numbers = spark.range(0, 40 * count, 1, 1).select(F.col("id").cast("int"))
    table = numbers.select("id", F.pmod(F.hash("id"), count).alias("partition")).toArrow()
    return (
        table.to_pandas()
        .groupby("partition")["id"]
        .min()
        .reindex(range(count), fill_value=0)
        .tolist()
    )
