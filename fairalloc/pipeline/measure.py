"""The ``metrics`` table: a row for each cluster, and one for the platform."""

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.metrics import gini, outside, reseller_metrics
from fairalloc.pipeline.allocate import Solution
from fairalloc.pipeline.cluster import Platform
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.price import Quotas
from fairalloc.pipeline.shards import Shards
from fairalloc.pipeline.task import free_scratch

_PLATFORM = -1
_COUNTS = ("resellers", "zero_utility_resellers")


def measure(job: Context, platform: Platform, quotas: Quotas, solution: Solution) -> pd.DataFrame:
    """Return the table, with the platform's row first."""
    with job.stage("measure"):
        return _metrics(platform.shards, quotas, solution)


def _metrics(shards: Shards, quotas: Quotas, solution: Solution) -> pd.DataFrame:
    figures = solution.figures.assign(
        size=shards.sizes, bound=np.minimum(solution.figures.log_bound, quotas.shard_log_bounds)
    )

    def row(members: np.ndarray, floors: np.ndarray, ceilings: np.ndarray) -> dict[str, object]:
        own, exposure = figures[members], solution.exposure[members].sum(axis=0)
        pairs = own["size"] * (own["size"] - 1.0)
        return {
            "upper_bound": np.exp(own.bound.sum() / own["size"].sum()),
            "product_gini": gini(solution.product_utility[members].sum(axis=0)),
            "exposure_gini": gini(exposure),
            "violations": int(own.wrong_lengths.sum()) + outside(exposure, floors, ceilings),
            "ef1_failure_share": (own.ef1_failure_share * pairs).sum() / max(pairs.sum(), 1),
            "eq1_failure_share": (own.eq1_failure_share * pairs).sum() / max(pairs.sum(), 1),
            # A shard is a random part of its cluster, so its pairs are a sample.
            "pairs_sampled": bool(own.pairs_sampled.any())
            or len(own) > len(set(shards.clusters[members])),
            "solver_gap": own.gap.max() if own.gap.min() >= 0 else np.nan,
        }

    rows = {}
    for cluster in np.unique(shards.clusters):
        members = shards.clusters == cluster
        found = row(members, quotas.floors[members].sum(0), quotas.ceilings[members].sum(0))
        rows[cluster] = found | {"violating_cluster_share": float(found["violations"] != 0)}
    everyone = np.ones(len(figures), bool)
    platform = row(everyone, *quotas.limits[2:]) | {
        "upper_bound": np.exp(quotas.log_bound / shards.sizes.sum()),
        "violating_cluster_share": np.mean([one["violations"] != 0 for one in rows.values()]),
    }
    table = _reseller_side(solution.lists).join(
        pd.DataFrame.from_dict({_PLATFORM: platform} | rows, orient="index"), on="cluster_id"
    )
    table["cluster_id"] = table["cluster_id"].astype("Int32").replace(_PLATFORM, pd.NA)
    return table


def _reseller_side(lists: DataFrame) -> pd.DataFrame:
    """Summarise in tasks, so that no figure of each reseller comes to the driver."""
    names = ["cluster_id", *reseller_metrics(np.ones(1), np.ones(1)), "top_revenue"]

    def summarise(group: pa.Table) -> pa.Table:
        free_scratch()  # the platform's group has a row for every reseller
        # Sorted, so that sums don't depend on the order of arrival.
        utility, length, top = (
            np.sort(group[name]) for name in ("utility", "length", "top_utility")
        )
        cluster = group["cluster_id"][0].as_py()
        values = [cluster, *reseller_metrics(utility, length).values(), top.sum()]
        return pa.table([[float(value)] for value in values], names=names)

    twice = lists.select(
        F.explode(F.array("cluster_id", F.lit(_PLATFORM))).alias("cluster_id"),
        "utility",
        "top_utility",
        F.size("utilities").alias("length"),
    )
    schema = ", ".join(f"{name} double" for name in names)
    table = twice.groupBy("cluster_id").applyInArrow(summarise, schema).toArrow().to_pandas()
    table = table.astype(dict.fromkeys(["cluster_id", *_COUNTS], np.int64))
    return table.sort_values("cluster_id", ignore_index=True)
