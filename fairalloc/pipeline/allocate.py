"""Allocate every shard in ``groupBy().applyInPandas``."""

import functools
import gc
import itertools
import math
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation import algorithms
from fairalloc.allocation.algorithms.nash_refine import refine_with_prices
from fairalloc.allocation.fairness import pair_failures
from fairalloc.allocation.favourites import favourites
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.metrics import outside
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.expertise.frames import flatten
from fairalloc.expertise.model import Profiles
from fairalloc.pipeline.cluster import Platform
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.price import Quotas
from fairalloc.pipeline.task import Stock, in_order, task_limits, task_seed
from fairalloc.settings.allocation import AllocationSettings

_LIST_SCHEMA = (
    "reseller_id string, cluster_id int, product_ids array<string>, expertises array<float>, "
    "utilities array<double>, utility double, top_utility double, favourites int"
)
# A shard's first row carries these too.
_SHARD_SCHEMA = "shard int, figures array<double>, by_product array<double>"
_FIGURES = (
    "seconds",
    "log_bound",
    "gap",
    "wrong_lengths",
    "ef1_failure_share",
    "eq1_failure_share",
    "pairs_sampled",
)


@dataclass(frozen=True, eq=False)
class Solution:
    """The lists, best entry first, one cached row a reseller; and what each shard reported.

    `figures` has a row for each shard; `exposure` and `product_utility` are shards × products.
    """

    lists: DataFrame
    figures: pd.DataFrame
    exposure: np.ndarray
    product_utility: np.ndarray


def allocate(
    job: Context, platform: Platform, quotas: Quotas, settings: AllocationSettings
) -> Solution:
    """Run the algorithm on each shard under its quotas."""
    shards, stock, seed = platform.shards, platform.stock, job.seed
    algorithms.check_size(settings.algorithm, int(shards.sizes.max()), len(quotas.prices))
    shared = shards.resellers.sparkSession.sparkContext.broadcast((quotas.floors, quotas.ceilings))

    def solve(group: pd.DataFrame) -> pd.DataFrame:
        shard = int(group["shard"].iloc[0])
        floors, ceilings = (table[shard] for table in shared.value)
        return _allocate(group, stock.value, floors, ceilings, settings, task_seed(seed, shard))

    schema = f"{_LIST_SCHEMA}, {_SHARD_SCHEMA}"
    lists = job.cached(shards.resellers.groupBy("slot").applyInPandas(solve, schema))
    reports = lists.where(F.col("figures").isNotNull()).select("shard", "figures", "by_product")
    with job.stage("allocate"):
        table = reports.toArrow().sort_by("shard")
    figures = pd.DataFrame(table["figures"].to_pylist(), columns=_FIGURES, dtype=float)
    by_product = flatten(table["by_product"])[1].reshape(len(table), 2, -1)
    return Solution(lists, figures, by_product[:, 0].astype(np.int64), by_product[:, 1])


@functools.cache
def _warm_up(algorithm: str) -> None:
    """Load or compile the algorithm's kernels, once a worker, so that its time is its own."""
    utility = np.arange(12, dtype=np.float32).reshape(4, 3)
    settings = AllocationSettings.model_validate({"min_products": 2})
    limits = task_limits(settings, 4, np.full(3, 2), np.full(3, 3))
    algorithms.load(algorithm)(Problem(utility, limits))
    gc.freeze()  # Spark collects after every task, and would walk all of Numba each time


def _allocate(
    group: pd.DataFrame,
    stock: Stock,
    floors: np.ndarray,
    ceilings: np.ndarray,
    settings: AllocationSettings,
    seed: int,
) -> pd.DataFrame:
    table, profiles = in_order(pa.Table.from_pandas(group, preserve_index=False))
    limits = task_limits(settings, len(table), floors, ceilings)
    problem = Problem(stock.utility(profiles), limits, seed, settings.effort, settings.time_limit)
    _warm_up(settings.algorithm)
    start = time.process_time()
    allocation = algorithms.load(settings.algorithm)(problem)
    seconds = time.process_time() - start
    rows, utilities = _list_rows(allocation, profiles, stock)
    for name in "reseller_id", "cluster_id", "shard":
        rows[name] = table[name].to_numpy()
    best = favourites(problem.utility, int(limits.max_products[0]))
    held = problem.utility[allocation.resellers, allocation.products]
    liked = allocation.resellers[held >= best[allocation.resellers, -1]]
    rows["favourites"] = np.bincount(liked, minlength=len(rows)).astype(np.int32)
    rows["top_utility"] = best.sum(axis=1, dtype=np.float64)
    # The platform's prices say little about a cluster that has bounds of its own.
    own = settings.scope == "cluster"
    figures = [
        seconds,
        log_bound(problem, refine_with_prices(problem)[1]) if own else math.inf,
        -1 if allocation.gap is None else allocation.gap,
        outside(np.bincount(allocation.resellers, minlength=len(rows)), *limits[:2]),
        *pair_failures(problem.utility, allocation, seed),
    ]
    by_product = [np.bincount(allocation.products, one, len(floors)) for one in (None, utilities)]
    others = [None] * (len(rows) - 1)
    rows["figures"] = pd.Series([np.array(figures, float), *others], dtype=object)
    rows["by_product"] = pd.Series(
        [np.concatenate(by_product).astype(float), *others], dtype=object
    )
    return rows


def _list_rows(
    allocation: Allocation, profiles: Profiles, stock: Stock
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return one row for each reseller's list, and the utility of each of the pairs."""
    resellers, products, size = allocation.resellers, allocation.products, len(profiles.factors)
    expertise = stock.model.pair_expertise(profiles, resellers, products).astype(np.float32)
    utilities = expertise * stock.revenue[products]
    order = np.lexsort((-utilities, resellers))
    starts = np.searchsorted(resellers, np.arange(size + 1)).tolist()
    columns = {
        "product_ids": stock.product_ids[products],
        "expertises": expertise,
        "utilities": utilities,
    }
    rows = pd.DataFrame({"utility": np.bincount(resellers, utilities, size).astype(float)})
    for name, values in columns.items():
        ranked = values[order]
        rows[name] = pd.Series([ranked[a:b] for a, b in itertools.pairwise(starts)], dtype=object)
    return rows, utilities
