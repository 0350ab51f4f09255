"""Find an arm's prices from a sample.

A random part of the platform, with its share of every bound, has nearly the platform's prices. So
a few parts find theirs side by side. Any prices give a valid bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from fairalloc.allocation.algorithms.nash_refine import WarmStart, find_warm_start
from fairalloc.allocation.constraints.bounds import UNLIMITED, Range
from fairalloc.allocation.feasibility.conflicts import attainable
from fairalloc.allocation.market.clipping import clip_prices
from fairalloc.allocation.market.prices import Prices, normalize_prices, zero_prices
from fairalloc.allocation.problem import DEFAULT_EFFORT, Problem
from fairalloc.engine.arrow import apply_in_arrow, to_arrow
from fairalloc.expertise.frames import flatten
from fairalloc.pipeline.bounds.scope import Quota, Scope
from fairalloc.pipeline.bounds.split import stock_quota
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.results import Plan
from fairalloc.pipeline.sharding.layout import into_slots, part_of, parts_for
from fairalloc.pipeline.sharding.shard import Shard

#: The most resellers in one part.
PART_SIZE = 10_000
# The market needs only a start. For the others, the sample's prices are those of the bound.
_PARTS_TO_START, _PARTS_TO_PROVE = 2, 4
# A steady night trusts its sample fully if that is this share of the platform, and else in part.
_TRUSTED = 0.2
# The prices of shards with catalogues of their own may be clipped far lower than a sample's.
_CLIP_QUANTILES, _CLIP_PART_SIZE = (0.85, 0.5, 0.25, 0.1), 2_000
_SCHEMA = pa.schema({"part": pa.int32(), "arrays": pa.list_(pa.float64())})


def price(job: Context, plan: Plan, salt: str) -> WarmStart | None:
    """Return the prices and the exposure that they lead to, unless the market needs no start.

    A steady night draws another sample for each `salt`, so that errors cancel from night to night.
    """
    alone = len(plan.sizes) == 1 and plan.strategy.finds_prices and not plan.min_gain
    if alone or plan.shards.config.own_catalogs:
        return None
    return sample_prices(job, plan, salt)


def sample_prices(job: Context, plan: Plan, salt: str) -> WarmStart:
    """Do as `price`, also for a single shard."""
    config, scope, data, active = plan.shards.config, plan.whole, plan.data, int(plan.sizes.sum())
    if not active:
        return WarmStart(zero_prices(len(data)), np.zeros(len(data)))
    old, start = None, None
    if config.min_gain and plan.carried.prices is not None:
        old = np.array(plan.carried.prices)
        filled = np.where(np.isnan(old), np.nanmedian(old, axis=1, keepdims=True), old)
        start = WarmStart(Prices(*filled), scope.counts.held / active)

    parts, effort = parts_for(active, PART_SIZE), max(config.settings.effort, DEFAULT_EFFORT)
    proving = config.strategy.by_cluster or (bool(config.min_gain) and old is None)
    used = min(parts, _PARTS_TO_PROVE if proving else _PARTS_TO_START)
    trust = 1.0 if old is None else min(1.0, used / parts / _TRUSTED)
    effort = effort if trust == 1 else effort // 2

    def find(part: Shard, number: int, problem: Problem) -> list[np.ndarray]:
        problem = replace(part.ready_to_solve(attainable(problem), number), effort=effort)
        prices, popularity = find_warm_start(problem, start)
        return [*clip_prices(problem, prices), popularity]

    means = _mean_of_parts(
        job, plan, part_of(parts, *[F.lit(salt)] * (old is not None)), used, find
    )
    found = (
        means[:-1]
        if old is None
        else np.where(np.isnan(old), means[:-1], old + trust * (means[:-1] - old))
    )
    bounds = scope.problem(data, scope.planned, as_reachable=False)
    return WarmStart(normalize_prices(Prices(*found), bounds), means[-1])


def prices_to_prove(job: Context, plan: Plan, prices: Prices, exposure: np.ndarray) -> Prices:
    """Correct the mean `prices` of shards with catalogues of their own, for a bound on all pairs.

    A shard may pay for its part of a floor that the platform passes anyway. And its price is too
    high for the resellers of other shards, who would all take the same few products.
    """
    spare = np.clip(2 - exposure / plan.whole.products.planned.clip(1), 0, 1)
    # A shard with next to no stock prices it absurdly. No entry is worth much more than 1.
    most = (exposure + 1) / (plan.whole.stock * plan.data.scored_revenue.clip(1e-30)).clip(1e-30)
    prices = prices._replace(
        product=np.minimum(prices.product, spare * prices.product.clip(0)),
        stock=np.minimum(prices.stock, most),
    )

    def clip(_: Shard, number: int, problem: Problem) -> Prices:
        return clip_prices(problem, prices, _CLIP_QUANTILES)

    parts = parts_for(int(plan.sizes.sum()), _CLIP_PART_SIZE)
    return Prices(*_mean_of_parts(job, plan, part_of(parts, F.lit("clip")), 1, clip))


def _mean_of_parts(
    job: Context,
    plan: Plan,
    part: Column,
    used: int,
    find: Callable[[Shard, int, Problem], Sequence[np.ndarray]],
) -> np.ndarray:
    """Return the mean of the arrays by product that `find` gives for the first `used` parts.

    Each value of `part` has its share of the bounds.
    """
    config, scope, terms = plan.shards.config, plan.whole, plan.terms
    everyone = plan.counts.total("size")

    def apply(rows: pa.Table) -> pa.Table:
        shard, number = Shard(rows, config), rows["part"][0].as_py()
        problem = shard.problem_within(_share_of(shard, scope, everyone), terms)
        arrays = np.concatenate(find(shard, number, problem), dtype=float)
        return pa.table([[number], [arrays]], _SCHEMA.names).cast(_SCHEMA)

    with job.stage("price"):
        sample = plan.shards.without(*plan.shards.stored_only).resellers.withColumn("part", part)
        sample = sample.where(F.col("part") < used)
        sample = sample.where(F.col("active")) if plan.idle else sample
        groups = into_slots(sample, "part", used).groupBy("slot")
        table = to_arrow(apply_in_arrow(groups, apply, _SCHEMA)).sort_by("part")
    return flatten(table["arrays"])[1].reshape(len(table), -1, len(plan.data)).mean(axis=0)


def _share_of(part: Shard, scope: Scope, everyone: int) -> Quota:
    """Return the quota of a random `part` of a scope. Its bounds are fractions."""
    counts, data, room, spread = scope.counts, part.data, part.reach.room, part.spread

    def share(own: np.ndarray, whole: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(whole > 1e-6, own / whole.clip(1e-6), otherwise)

    opened, ceilings = room / counts.room.clip(1), scope.products.reachable
    low = scope.products.planned * share(spread, counts.spread, opened)
    high = np.where(ceilings < counts.room, np.maximum(ceilings * opened, low), part.size)
    quota = scope.quota._replace(products=Range(low, high))
    if quota.bounds_suppliers:
        size = part.size / len(counts.longest)
        own = share(data.by_supplier(spread), data.by_supplier(counts.spread), size)
        most = np.maximum(scope.suppliers.ceilings * own, data.by_supplier(low))
        most = np.where(scope.suppliers.ceilings < UNLIMITED, most, UNLIMITED)
        quota = quota._replace(suppliers=Range(scope.suppliers.planned * own, most))
    if data.has_stock:
        pins, top = (part.units_by_product(one) for one in (part.rules.pinned, part.pairs("top")))
        free = scope.stock - counts.pinned_units - counts.kept_units
        stock = stock_quota(free, pins, top, counts.top_units, part.size / everyone)
        quota = quota._replace(stock=stock)
    return quota
