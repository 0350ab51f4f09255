"""The ``metrics`` table: a row for each cluster, and one for the platform."""

import pickle
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.market.bound import price_of_bounds
from fairalloc.allocation.metrics import gini, outside, reseller_metrics
from fairalloc.pipeline.allocate import Lists
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.finish import Solution
from fairalloc.pipeline.ledger import Sheet

_PLATFORM = -1


@dataclass(frozen=True, eq=False)
class Measures:
    """The `table`, with the platform's row first, and the platform's other figures.

    `listed`, `counted` and `utility` are by product: in all lists, in those of active resellers,
    and its worth in all. `sums` are those of the shards' tallies.
    """

    table: pd.DataFrame
    listed: np.ndarray
    counted: np.ndarray
    utility: np.ndarray
    sums: Sheet


def measure(job: Context, solution: Solution) -> Measures:
    """Finish the lists, and measure them."""
    lists, promise = solution.lists, solution.lists.promise
    with job.stage("prove and measure"):
        found = _summaries(solution.rows, len(lists.prices))
    whole = found.pop(_PLATFORM)
    listed, counted = whole["by_product"][:2].astype(np.int64)
    rows = [_cluster_row(cluster, found[cluster], lists) for cluster in sorted(found)]
    together: Counter[str] = Counter()
    for cluster in sorted(found):
        together.update(found[cluster]["sums"])
    floors, ceilings = lists.floors.sum(axis=0), promise.reachable.sum(axis=0)
    bound = whole["sums"]["value"] - price_of_bounds(lists.prices, floors, ceilings)
    notes = list(lists.notes.values())
    platform = _row(None, whole["row"], bound, together, notes, outside(counted, floors, ceilings))
    platform["violating_cluster_share"] = np.mean([row["violations"] != 0 for row in rows])
    table = pd.DataFrame([platform, *rows]).astype({"cluster_id": "Int32"})
    return Measures(table, listed, counted, whole["by_product"][2], whole["sums"])


def _cluster_row(cluster: int, summary: Sheet, lists: Lists) -> dict[str, Any]:
    promise, sums = lists.promise, summary["sums"]
    own = np.flatnonzero(promise.shards.clusters == cluster).tolist()
    notes = [lists.notes[shard] for shard in own if shard in lists.notes]
    if promise.settings.scope == "cluster":
        scope = promise.shards.scopes[own[0]]
        bounds = lists.floors[scope], promise.reachable[scope]
        bound = sums["own_value"] - price_of_bounds(lists.own_prices[scope], *bounds)
        wrong = outside(lists.exposure[scope], *bounds)
    else:  # the best that it could do while giving each product the same exposure
        bound, wrong = sums["value"] - sums["paid"], sum(one["wrong_exposures"] for one in notes)
    return _row(cluster, summary["row"], bound, sums, notes, wrong)


def _row(
    cluster: int | None, row: Sheet, bound: float, sums: Sheet, notes: list[Sheet], wrong: int
) -> dict[str, Any]:
    violations, gaps = wrong + sum(one["wrong_lengths"] for one in notes), [o["gap"] for o in notes]
    return {
        "cluster_id": cluster,
        **row,
        "upper_bound": np.exp(bound / row["resellers"]),
        "violations": violations,
        "ef1_failure_share": sums["ef1"] / max(sums["pairs"], 1),
        "eq1_failure_share": sums["eq1"] / max(sums["pairs"], 1),
        "pairs_sampled": bool(sums["sampled"]),
        "solver_gap": max(gaps) if gaps and None not in gaps else np.nan,
        "violating_cluster_share": float(violations != 0),
    }


def _summaries(rows: DataFrame, products: int) -> dict[int, Sheet]:
    """Summarise in tasks, so that no figure of each reseller or shard comes to the driver."""

    def summarise(group: pa.Table) -> pa.Table:
        # Sorted, so that sums don't depend on the order of arrival.
        utility, length, top = (
            np.sort(group[name]) for name in ("utility", "length", "top_utility")
        )
        tallies = map(pickle.loads, group["tally"].drop_null().to_pylist())
        by_product = np.zeros((3, products))
        sums: Counter[str] = Counter()
        for tally in sorted(tallies, key=lambda one: one["order"]):
            by_product[:, tally["listed"]] += tally["by_product"]
            sums.update(tally["sums"])
        row = reseller_metrics(utility, length) | {
            "top_revenue": top.sum(),
            "product_gini": gini(by_product[2]),
            "exposure_gini": gini(by_product[0]),
        }
        cluster, summary = group["cluster_id"][0].as_py(), {"row": row, "sums": sums}
        if cluster == _PLATFORM:
            summary["by_product"] = by_product
        return pa.table({"summary": [pickle.dumps((cluster, summary))]})

    both = F.array(
        F.struct("cluster_id", F.col("cluster_tally").alias("tally")),
        F.struct(F.lit(_PLATFORM).alias("cluster_id"), F.col("shard_tally").alias("tally")),
    )
    length = F.size("pins").alias("length")
    twice = rows.select(F.inline(both), "utility", "top_utility", length).groupBy("cluster_id")
    table = twice.applyInArrow(summarise, "summary binary").toArrow()
    return dict(map(pickle.loads, table["summary"].to_pylist()))
