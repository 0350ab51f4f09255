"""The stages up to clustering, which the job, ``compare`` and ``sweep`` share."""

import datetime
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from pyspark import Broadcast
from pyspark.sql import DataFrame, SparkSession
from threadpoolctl import threadpool_limits

from fairalloc.engine.checkpoints import checkpoints
from fairalloc.expertise.events import reseller_events
from fairalloc.expertise.frames import Learned
from fairalloc.expertise.given import read_given
from fairalloc.expertise.learn import learn
from fairalloc.inputs.read import Inputs, read_inputs
from fairalloc.pipeline.clusters import cluster
from fairalloc.pipeline.progress import Progress
from fairalloc.pipeline.promises import promise_for
from fairalloc.pipeline.quotas import Quotas, set_quotas
from fairalloc.pipeline.shards import Shards, shard_capacity, split_into_shards
from fairalloc.pipeline.solve import Solution, solve_shards
from fairalloc.pipeline.task import Stock
from fairalloc.settings.allocation import AllocationSettings
from fairalloc.settings.load import Settings


@dataclass(frozen=True, eq=False)
class Logs:
    """The inputs, with one cached row of `events` for each of the `resellers`."""

    inputs: Inputs
    events: DataFrame
    resellers: int


@dataclass(frozen=True, eq=False)
class Platform:
    """Everything but the bounds and the algorithm: resellers in shards, and the products."""

    inputs: Inputs
    learned: Learned
    elbow: dict[int, float]
    shards: Shards
    capacity: int
    stock: "Broadcast[Stock]"
    seed: int

    @property
    def resellers(self) -> int:
        """How many resellers get a list."""
        return self.learned.resellers

    def quotas(self, settings: AllocationSettings) -> Quotas:
        """Price the products and split the bounds."""
        products = self.inputs.products
        return set_quotas(self.shards, self.stock, products, settings, self.capacity, self.seed)

    @contextmanager
    def solve(self, quotas: Quotas, settings: AllocationSettings) -> Iterator[Solution]:
        """Allocate every shard; the lists stay cached within the block."""
        solution = solve_shards(self.shards, self.stock, quotas, settings, self.seed)
        try:
            yield solution
        finally:
            solution.lists.unpersist()


def read_logs(
    spark: SparkSession, settings: Settings, date: datetime.date | None, caches: ExitStack
) -> Logs:
    """Read the inputs. What is cached is freed when `caches` closes."""
    sources = settings.purchases, settings.clicks, settings.resellers, settings.catalog
    inputs = read_inputs(spark, *sources, date)
    caches.callback(inputs.release)
    events = _cached(reseller_events(inputs, settings.seed), caches)
    return Logs(inputs, events, events.count())


def check_bounds(logs: Logs, settings: Settings) -> None:
    """Refuse infeasible bounds before training, unless the user's scores may add resellers."""
    if not settings.expertise.path:
        promise_for(settings.allocation, logs.inputs.products, logs.resellers)


def prepare(logs: Logs, settings: Settings, progress: Progress, caches: ExitStack) -> Platform:
    """Learn expertise, and cluster and shard the resellers."""
    inputs, seed, allocation = logs.inputs, settings.seed, settings.allocation
    # One thread, since the number of threads would change how sums round.
    with threadpool_limits(1):
        with progress.stage("learn expertise"):
            if settings.expertise.path:
                learned = read_given(inputs, logs.events, settings.expertise, seed)
            else:
                with checkpoints(logs.events.sparkSession, settings.output.path):
                    learned = learn(
                        inputs, logs.events, settings.expertise, allocation.max_products, seed
                    )
            _cached(learned.profiles, caches).count()
        with progress.stage("cluster"):
            clustering = cluster(learned, settings.clusters, seed)
            products = inputs.products
            capacity = shard_capacity(
                allocation.task_memory_mb, len(products), allocation.max_products
            )
            shards = split_into_shards(_cached(clustering.resellers, caches), capacity)
            _cached(shards.resellers, caches).count()
    for frame in clustering.resellers, learned.profiles, logs.events:
        frame.unpersist()
    stock = Stock(
        learned.model, products["product_id"].to_numpy(), products["revenue"].to_numpy(np.float64)
    )
    shared = logs.events.sparkSession.sparkContext.broadcast(stock)
    return Platform(inputs, learned, clustering.elbow, shards, capacity, shared, seed)


def _cached(frame: DataFrame, caches: ExitStack) -> DataFrame:
    caches.callback(frame.unpersist)
    return frame.persist()
