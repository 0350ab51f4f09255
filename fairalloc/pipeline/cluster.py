"""k-means on the expertise vectors: fitted on a sample, applied to all."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark import Broadcast
from pyspark.sql import DataFrame
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from fairalloc.expertise.frames import PROFILE_SCHEMA, Learned, collect_sample, read_profiles
from fairalloc.inputs.read import Inputs
from fairalloc.pipeline.centres import Centres
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.read import Logs
from fairalloc.pipeline.shards import Shards, shard_capacity, split_into_shards
from fairalloc.pipeline.task import Stock
from fairalloc.settings.allocation import AllocationSettings, Clusters

_SAMPLE = 10_000
_PRODUCTS = 1_024
_DIMENSIONS = 64
_BLOCK_CELLS = 8_000_000
_ELBOW_CANDIDATES = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64)
_MIN_MEAN_SIZE = 25


@dataclass(frozen=True, eq=False)
class Platform:
    """Everything but the bounds and the algorithm: resellers in shards, and the products.

    `elbow` has the inertia of each k that was tried.
    """

    inputs: Inputs
    learned: Learned
    elbow: dict[int, float]
    shards: Shards
    capacity: int
    stock: "Broadcast[Stock]"

    @property
    def resellers(self) -> int:
        """How many resellers get a list."""
        return self.learned.resellers


def cluster(
    job: Context, logs: Logs, learned: Learned, settings: Clusters, allocation: AllocationSettings
) -> Platform:
    """Cluster on the products whose expertise varies most, and split the clusters into shards."""
    products = logs.inputs.products
    with job.stage("cluster"), threadpool_limits(1):
        centres, elbow = (None, {}) if settings.k == 1 else _fit(learned, settings, job.seed)
        resellers = job.cached(_assigned(learned, centres))
        capacity = shard_capacity(allocation.task_memory_mb, len(products), allocation.max_products)
        shards = split_into_shards(resellers, capacity)
        job.cached(shards.resellers).count()
    for frame in resellers, learned.profiles:
        frame.unpersist()
    ids, revenue = products["product_id"].to_numpy(), products["revenue"].to_numpy(np.float64)
    stock = job.spark.sparkContext.broadcast(Stock(learned.model, ids, revenue))
    return Platform(logs.inputs, learned, elbow, shards, capacity, stock)


def _assigned(learned: Learned, centres: Centres | None) -> DataFrame:
    shared = learned.profiles.sparkSession.sparkContext.broadcast(centres)

    def assign(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            labels = np.zeros(len(batch), np.int32)
            if shared.value is not None:
                labels = shared.value.nearest(read_profiles(batch))
            yield batch.append_column("cluster_id", pa.array(labels))

    return learned.profiles.mapInArrow(assign, f"{PROFILE_SCHEMA}, cluster_id int")


def find_elbow(inertia: dict[int, float]) -> int:
    """Return the k at which the curve lies furthest below the line between its ends."""
    ks, values = np.array(list(inertia)), np.array(list(inertia.values()))
    return int(ks[np.argmax(np.interp(ks, ks[[0, -1]], values[[0, -1]]) - values)])


def _fit(learned: Learned, settings: Clusters, seed: int) -> tuple[Centres, dict[int, float]]:
    model = learned.model
    sample = read_profiles(collect_sample(learned.profiles, _SAMPLE / learned.resellers))
    size, products = len(sample.factors), len(model.factors)
    sums, squares = np.zeros((2, products))
    for rows in np.array_split(np.arange(size), 1 + size * products // _BLOCK_CELLS):
        block = model.expertise(sample.take(rows))
        sums += block.sum(axis=0)
        squares += np.einsum("ij,ij->j", block, block)
    columns = np.sort(np.argsort(sums**2 / size - squares, kind="stable")[:_PRODUCTS])
    vectors = model.expertise(sample, columns=columns).astype(np.float64)
    mean = vectors.mean(axis=0)
    vectors -= mean
    axes = randomized_svd(vectors, min(_DIMENSIONS, *vectors.shape), n_iter=3, random_state=seed)[2]
    points = vectors @ axes.T

    def kmeans(k: int, starts: int) -> KMeans:
        with warnings.catch_warnings():  # fewer distinct resellers than k just gives fewer clusters
            warnings.simplefilter("ignore", ConvergenceWarning)
            return KMeans(min(k, size), n_init=starts, max_iter=100, random_state=seed).fit(points)

    elbow = {}
    if settings.k == "auto":
        tried = [k for k in _ELBOW_CANDIDATES if k == 1 or k * _MIN_MEAN_SIZE <= size]
        elbow = {k: float(kmeans(k, 1).inertia_) for k in tried}
    fitted = kmeans(find_elbow(elbow) if settings.k == "auto" else settings.k, 3)
    largest_first = np.argsort(-np.bincount(fitted.labels_), kind="stable")
    centres = fitted.cluster_centers_[largest_first[: len(np.unique(fitted.labels_))]]
    directions = centres @ axes
    return Centres(
        model, columns, directions, directions @ mean + (centres**2).sum(axis=1) / 2
    ), elbow
