"""Give every shard its part of each floor, ceiling and stock."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.allocation.algorithms.nash_refine import WarmStart
from fairalloc.allocation.constraints.bounds import UNLIMITED, Range
from fairalloc.allocation.market.bound import STAKES, demand
from fairalloc.allocation.market.prices import Prices
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.bounds.split import (
    ShardDemand,
    plan_places,
    split_products,
    split_suppliers,
    stock_quota,
)
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.products import ProductData
from fairalloc.pipeline.results import Plan
from fairalloc.pipeline.sharding.catalogs import AFFINITY, WANTED, choose_products
from fairalloc.pipeline.sharding.counts import count_shard
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, ShardStats, StatsSchema, shard_stats

# In each reseller's log utility.
_TOLERANCE = 1e-2
# With fewer copies of a product than this in a shard, it matters which shards get them.
_THIN = 4
_WANTED = [f"wanted_{level}" for level in range(len(STAKES))]


def set_quotas(job: Context, plan: Plan, start: WarmStart | None) -> ShardStats | None:
    """Return each shard's quotas, or None if no shards share anything.

    A supplier's quota is given at each of its products.
    """
    shards, counts, scopes = plan.shards, plan.counts, plan.scopes
    data, seed, prices = plan.data, job.seed, None if start is None else start.prices
    own_catalogs = shards.config.own_catalogs
    if not (shards.share_bounds or own_catalogs or (data.has_stock and len(shards) > 1)):
        return None
    stats, levels, wanted = _demand(job, plan, prices)
    sizes, slots = np.zeros((2, len(shards)), np.int64)
    sizes[counts.summaries.index] = counts.summaries["size"]
    slots[counts.summaries.index] = [h @ np.arange(len(h)) for h in counts.summaries["longest"]]
    order = np.zeros(len(data)) if prices is None else prices.product + prices.supplier
    if own_catalogs:
        order = -counts.demand[AFFINITY]
    quotas, totals = [scope.quota for scope in scopes], []
    for scope, quota, more in zip(scopes, quotas, wanted, strict=True):
        first, places = scope.counts.pinned + scope.counts.kept, scope.counts.longest.sum()
        totals.append(plan_places(places, quota, order, [first, *more], data.supplier))
    numbered, idle, supplier, stock = shards.scopes, shards.idle, data.supplier, scopes[0].stock
    length, weighted = plan.settings.allocation.max_products, plan.terms is not None
    types = dict.fromkeys(["floors", "ceilings"], pa.int32())
    if scopes[0].bounds_suppliers:
        types |= dict.fromkeys(["min_entries", "max_entries"], pa.int64())
    if data.has_stock:
        types["stock"] = pa.float64()
    if own_catalogs:
        types["chosen"] = pa.int8()

    def split(numbers: np.ndarray, products: np.ndarray, figures: Arrays) -> Arrays:
        rng, shape = np.random.default_rng(seed), figures["room"].shape
        found = {name: np.zeros(shape, kind.to_pandas_dtype()) for name, kind in types.items()}
        asked = [figures["pinned"] + figures["kept"], *(figures[name] for name in levels)]
        affinity, places = figures.get(AFFINITY, figures["spread"]), np.zeros(shape, np.int64)
        tables = figures["room"], figures["spread"], affinity, np.stack(asked, axis=1)
        for scope in np.unique(numbered[numbers[~idle[numbers]]]):
            own = (numbered[numbers] == scope) & ~idle[numbers]
            needs, total = ShardDemand(*(table[own] for table in tables)), totals[scope][products]
            bounds = Range(*(one[products] for one in quotas[scope].products))
            parts, planned = split_products(slots[numbers[own]], bounds, total, needs, rng)
            (found["floors"][own], found["ceilings"][own]), places[own] = parts, planned
            if "min_entries" in found:
                bounds = Range(*(one[supplier[products]] for one in quotas[scope].suppliers))
                parts = split_suppliers(supplier[products], bounds, planned, needs.spread, rng)
                found["min_entries"][own], found["max_entries"][own] = parts
        size = sizes[numbers, None] / sizes.sum()
        if own_catalogs:
            part = sizes[numbers] * length * len(products) / len(order)
            found["chosen"] = chosen = choose_products(places > 0, affinity, part, weighted)
            # Stock goes to the shards that can list the product.
            size = places + chosen + (figures["top_units"] > 0) + 1e-3 * size
            size /= size.sum(axis=0)
        if "stock" in found:
            pins, top = figures["pinned_units"] + figures["kept_units"], figures["top_units"]
            free = stock[products] - pins.sum(axis=0)
            found["stock"] = stock_quota(free, pins, top, top.sum(axis=0), size)
        return found

    return stats.share_out(shards, split, types)


def read_quota(own: Arrays, data: ProductData) -> Quota:
    """Return a shard's quota from its `own` rows of `set_quotas`."""
    products = Range(own["floors"].astype(np.int64), own["ceilings"].astype(np.int64))
    entries = np.full((2, data.supplier_count), [[0], [UNLIMITED]])
    if bounded := "min_entries" in own:
        entries[:, data.supplier] = own["min_entries"], own["max_entries"]
    return Quota(products, Range(*entries), own.get("stock", data.stock), bounded)


def _demand(
    job: Context, plan: Plan, prices: Prices | None
) -> tuple[ShardStats, list[str], list[list[np.ndarray]]]:
    """Return the shards' figures, those that count the copies they want, and each scope's total.

    Large random shards are alike, so they ask only for the previous lists that they keep. Thin
    shards and those of different clusters are not, so they say what they would list at `prices`.
    Shards with catalogues of their own have said that with their counts.
    """
    shards, stats, scopes = plan.shards, plan.counts.stats, plan.scopes
    steady = bool(plan.min_gain)
    if asked := plan.counts.demand:
        sums = {"held": scopes[0].counts.held} if steady else {}
        sums |= {name: asked[name] for name in WANTED}
        return stats, list(sums), [list(sums.values())]
    unlike = len(set(shards.clusters[~shards.idle])) > len(scopes)
    thin = len(scopes) == 1 and not steady and plan.copies_per_shard < _THIN
    if prices is not None and shards.share_bounds and (unlike or thin):
        with job.stage("set quotas"):
            types = dict.fromkeys([*_WANTED, AFFINITY], pa.float32())
            schema = StatsSchema({**stats.schema.by_product, **types})
            survey = partial(_survey, prices, scopes[0].stock)
            stats = shard_stats(shards.without("since"), survey, schema)
            job.cached(stats.frame)
            return stats, _WANTED, [[sums[_WANTED[-1]]] for sums in stats.totals(shards).by_scope]
    if steady:
        return stats, ["held"], [[scope.counts.held] for scope in scopes]
    return stats, [], [[] for _ in scopes]


def _survey(prices: Prices, stock: np.ndarray, shard: Shard, _: Arrays) -> dict[str, Any]:
    """Add to a shard's counts what it would list at `prices`."""
    wishes = np.zeros((len(STAKES) + 1, len(shard.data)))
    if not shard.idle:
        wishes[:-1], wishes[-1] = demand(shard.problem(stock), prices, _TOLERANCE)
    return count_shard(shard) | dict(zip([*_WANTED, AFFINITY], wishes, strict=True))
