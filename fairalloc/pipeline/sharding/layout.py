"""Split the resellers into shards that fit a task's memory, and lay them out for Spark."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.engine.arrow import arrow_schema, to_arrow
from fairalloc.engine.private import without_plan
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.products import ProductData
from fairalloc.pipeline.resellers import Resellers
from fairalloc.pipeline.sharding.shard import TaskConfig

#: The cluster of a shard that holds resellers of any.
MIXED = -1
_IDLE = -2
# Scoring takes twice as long as trading. A helper's block of rows takes so much for each product.
_HELPERS, _BLOCK_BYTES = 2, 200


@dataclass(frozen=True, eq=False)
class Shards:
    """Cached `resellers` with a ``shard``, the largest first, and a ``slot`` to group by.

    Each shard has a partition to itself, so no task gets two. Idle resellers have shards of their
    own, which have no floors and no ceilings.

    Attributes
    ----------
    clusters, scopes, idle
        For each shard: its cluster or `MIXED`, the number of its scope, and whether it is idle.
    stored_only
        Columns for the next night or for the counts, which other tasks are spared.
    """

    resellers: DataFrame
    clusters: np.ndarray
    scopes: np.ndarray
    idle: np.ndarray
    config: TaskConfig
    stored_only: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.scopes)

    @property
    def data(self) -> ProductData:
        """The products."""
        return self.config.products.value

    @property
    def schema(self) -> pa.Schema:
        """The columns that a task gets."""
        return arrow_schema(self.resellers.schema)

    @property
    def share_bounds(self) -> bool:
        """Whether any scope has its active resellers in more than one shard."""
        return bool((~self.idle).sum() > self.scopes.max() + 1)

    def active_in(self, scope: int) -> np.ndarray:
        """Return the numbers of a scope's active shards."""
        return np.flatnonzero((self.scopes == scope) & ~self.idle)

    def without(self, *columns: str) -> "Shards":
        """Spare the tasks some columns."""
        return replace(self, resellers=self.resellers.drop(*columns))

    def with_rows(self, job: Context, rows: DataFrame) -> "Shards":
        """Return the same shards with other rows, which still have their ``slot``."""
        laid_out = without_plan(rows).repartition(len(self), "slot")
        return replace(self, resellers=job.cached(laid_out))


def split_into_shards(
    job: Context, resellers: Resellers, config: TaskConfig, own_size: Callable[[int], int | None]
) -> Shards:
    """Shard the active resellers, at random or within their clusters, and the idle at random.

    For so many active resellers, `own_size` gives that of shards with catalogues of their own.
    """
    settings, products, frame = config.settings, len(config.products.value), resellers.frame
    capacity = config.strategy.capacity(settings, products)
    group = F.col("cluster_id") if config.strategy.by_cluster else F.lit(MIXED)
    if "active" in frame.columns:
        group = F.when(F.col("active"), group).otherwise(_IDLE)
    sizes = {MIXED: resellers.count}
    if config.strategy.by_cluster or "active" in frame.columns:
        frame = job.cached(frame)
        sizes = dict(map(tuple, frame.groupBy(group.alias("group")).count().collect()))
    scored = config.products.value.model is not None
    if scored and (own := own_size(sizes.get(MIXED, 0))):
        capacity, config = min(capacity, own), replace(config, own_catalogs=True)
    parts = {key: parts_for(size, capacity) for key, size in sizes.items()}
    order = sorted(sizes, key=lambda key: (-sizes[key] / parts[key], key))
    groups = np.repeat(order, [parts[key] for key in order])
    keys, place = range(_IDLE, max(sizes) + 1), group - _IDLE
    first = _lookup([int(np.argmax(groups == key)) for key in keys], place)
    shard = first + part_of(_lookup([parts.get(key, 1) for key in keys], place))
    laid_out = into_slots(without_plan(frame).withColumn("shard", shard), "shard", len(groups))

    idle, scopes = groups == _IDLE, np.zeros(len(groups), np.int64)
    if settings.scope == "cluster":
        scopes[~idle] = np.unique(groups[~idle], return_inverse=True)[1]
    context = job.spark.sparkContext
    spare_cores = "local[" in str(context.master) and context.defaultParallelism >= 2 * len(groups)
    if spare_cores and _HELPERS * _BLOCK_BYTES * products <= settings.task_memory_mb * 2**18:
        config = replace(config, helpers=_HELPERS)
    return Shards(job.cached(laid_out), np.maximum(groups, MIXED), scopes, idle, config)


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


def _lookup(values: list[int], position: Column) -> Column:
    return F.get(F.expr(f"array({', '.join(map(str, values))})"), position)


def _slots(spark: SparkSession, count: int) -> list[int]:
    """Return, for each of `count` partitions, a number that Spark hashes to it."""
    if count == 1:
        return [0]
    numbers = spark.range(0, 40 * count, 1, 1).select(F.col("id").cast("int"))
    table = to_arrow(numbers.select("id", F.pmod(F.hash("id"), count).alias("partition")))
    lowest = table.to_pandas().groupby("partition")["id"].min()
    return lowest.reindex(range(count), fill_value=0).tolist()
