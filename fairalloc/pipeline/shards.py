"""Split the resellers into shards that fit a task's memory, and lay them out for Spark."""

import math
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.pipeline.context import Context
from fairalloc.pipeline.task import Brief
from fairalloc.settings.allocation import AllocationSettings

#: The cluster of a shard that holds resellers of any.
MIXED = -1
# However few the products, a task holds its resellers' rows and lists too.
_MAX_RESELLERS = 30_000
_MAX_ENTRIES = 2_000_000
# A stream holds only those. Its prices settle quickly if a shard has many copies of each product.
_ROW_BYTES, _ENTRY_BYTES = 2_500, 150
_COPIES = 64
# Scoring takes twice as long as trading. A helper's block of rows takes so much for each product.
_HELPERS, _BLOCK_BYTES = 2, 200


@dataclass(frozen=True, eq=False)
class Shards:
    """Cached resellers with a ``shard``, the largest first, and a ``slot`` to group by.

    Each shard has a partition to itself, so no task gets two. `clusters` has one entry a shard.
    """

    resellers: DataFrame
    clusters: np.ndarray
    brief: Brief

    @property
    def scopes(self) -> np.ndarray:
        """For each shard, the number of the set of shards that keeps bounds together."""
        if self.brief.settings.scope == "platform":
            return np.zeros(len(self.clusters), np.int64)
        return np.unique(self.clusters, return_inverse=True)[1]


def shard_capacity(settings: AllocationSettings, products: int) -> int:
    """Return how many resellers a task takes. It never depends on the number of cores."""
    memory, length = settings.task_memory_mb * 2**20, settings.max_products
    if not settings.streams:
        return max(1, min(memory // (4 * products), _MAX_RESELLERS, _MAX_ENTRIES // length))
    enough = max(_MAX_RESELLERS, _COPIES * products // length)
    return max(1, min(memory // (_ROW_BYTES + _ENTRY_BYTES * length), enough))


def parts_for(resellers: int, capacity: int) -> int:
    """Return into how many parts to hash `resellers`, so that each stays within `capacity`."""
    if resellers <= capacity:
        return 1
    return math.ceil(resellers / max(capacity - 4 * math.sqrt(capacity), capacity / 4))


def part_of(parts: Column | int, *salt: Column) -> Column:
    """Return a number below `parts` for each reseller, independent of the samples drawn by key."""
    return F.pmod(F.xxhash64("key", *salt), parts).cast("int")


def into_slots(frame: DataFrame, number: str, count: int) -> DataFrame:
    """Add a ``slot`` column, and send the rows whose `number` is k to partition k."""
    slot = _lookup(_slots(frame.sparkSession, count), F.col(number))
    return frame.withColumn("slot", slot).repartition(count, "slot")


def split_into_shards(job: Context, resellers: DataFrame, count: int, brief: Brief) -> Shards:
    """Shard `count` resellers: at random for the market, and else within their ``cluster_id``."""
    settings, products = brief.settings, len(brief.stock.value.revenue)
    capacity = shard_capacity(settings, products)
    if settings.streams and settings.scope == "platform":
        clusters = np.full(parts_for(count, capacity), MIXED)
        shard = part_of(len(clusters))
    else:
        resellers, cluster = job.cached(resellers), F.col("cluster_id")
        counts = dict(map(tuple, resellers.groupBy(cluster).count().collect()))
        sizes = np.array([counts.get(number, 0) for number in range(max(counts) + 1)])
        parts = np.array([size and parts_for(size, capacity) for size in sizes])
        order = np.argsort(-sizes / parts.clip(1), kind="stable")
        first = (np.cumsum(parts[order]) - parts[order])[np.argsort(order)]
        clusters = np.repeat(order, parts[order])
        shard = _lookup(first.tolist(), cluster) + part_of(_lookup(parts.tolist(), cluster))
    laid_out = into_slots(resellers.withColumn("shard", shard), "shard", len(clusters))
    context = job.spark.sparkContext
    idle = "local[" in str(context.master) and context.defaultParallelism >= 2 * len(clusters)
    if idle and _HELPERS * _BLOCK_BYTES * products <= settings.task_memory_mb * 2**18:
        brief = replace(brief, helpers=_HELPERS)
    return Shards(job.cached(laid_out), clusters, brief)


def _lookup(values: list[int], position: Column) -> Column:
    return F.get(F.expr(f"array({', '.join(map(str, values))})"), position)


def _slots(spark: SparkSession, count: int) -> list[int]:
    """Return, for each of `count` partitions, a number that Spark hashes to it."""
    if count == 1:
        return [0]
    numbers = spark.range(0, 40 * count, 1, 1).select(F.col("id").cast("int"))
    table = numbers.select("id", F.pmod(F.hash("id"), count).alias("partition")).toArrow()
    return (
        table.to_pandas()
        .groupby("partition")["id"]
        .min()
        .reindex(range(count), fill_value=0)
        .tolist()
    )
