"""Cluster the resellers by what they sell: fitted on a sample, applied to all."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructType
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from fairalloc.engine.arrow import map_in_arrow
from fairalloc.expertise.frames import Learned, collect_sample, read_profiles
from fairalloc.pipeline.clustering.centres import Centres, tastes
from fairalloc.pipeline.clustering.kmeans import (
    elbow_curve,
    find_elbow,
    fresh_centres,
    kept_centres,
)
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.settings.load import Settings

_SAMPLE = 10_000
_PRODUCTS = 512
_DIMENSIONS = 32
_BLOCK_CELLS, _CELLS_TO_CHOOSE = 8_000_000, 40_000_000


def cluster(
    job: Context, learned: Learned, base: PreviousRun | None, settings: Settings
) -> tuple[DataFrame, dict[int, float]]:
    """Return the profiles with a ``cluster_id``, and the inertia of each k that was tried."""
    with job.stage("cluster"), threadpool_limits(1):
        if settings.clusters.k == 1:
            return learned.profiles.withColumn("cluster_id", F.lit(0)), {}
        centres, elbow = _fit(learned, base, settings)
        return _assigned(learned.profiles, centres), elbow


def _assigned(profiles: DataFrame, centres: Centres) -> DataFrame:
    shared = profiles.sparkSession.sparkContext.broadcast(centres)

    def assign(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            labels = shared.value.nearest(read_profiles(batch))
            yield batch.append_column("cluster_id", pa.array(labels))

    schema = StructType([*profiles.schema]).add("cluster_id", "integer")
    return map_in_arrow(profiles, assign, schema)


def _fit(
    learned: Learned, base: PreviousRun | None, settings: Settings
) -> tuple[Centres, dict[int, float]]:
    model, asked, seed = learned.model, settings.clusters.k, settings.seed
    table = collect_sample(learned.profiles, _SAMPLE / learned.resellers)
    sample, products = read_profiles(table), len(model.factors)
    some = np.arange(min(len(table), max(200, _CELLS_TO_CHOOSE // products)))
    sums, squares = np.zeros((2, products))
    for rows in np.array_split(some, 1 + len(some) * products // _BLOCK_CELLS):
        block = tastes(model, sample.take(rows), np.arange(products))
        sums += block.sum(axis=0)
        squares += np.einsum("ij,ij->j", block, block)
    # The products in which tastes differ most.
    columns = np.sort(np.argsort(sums**2 / len(some) - squares, kind="stable")[:_PRODUCTS])
    vectors = tastes(model, sample, columns).astype(np.float64)
    mean = vectors.mean(axis=0)
    vectors -= mean
    axes = randomized_svd(vectors, min(_DIMENSIONS, *vectors.shape), n_iter=3, random_state=seed)[2]
    points, centres, elbow = vectors @ axes.T, None, {}
    if base is not None and base.run.facts.settings.clusters.k == asked:
        old = base.run.facts.clusters
        labels = base.clusters_of(table["reseller_id"].to_pylist())
        centres = kept_centres(points, labels, old.k, seed)
        elbow = {point["k"]: point["inertia"] for point in old.elbow}
    if centres is None:
        elbow = elbow_curve(points, seed) if asked == "auto" else {}
        centres = fresh_centres(points, find_elbow(elbow) if asked == "auto" else asked, seed)
    directions = centres @ axes
    offsets = directions @ mean + (centres**2).sum(axis=1) / 2
    return Centres(model, columns, directions, offsets), elbow
