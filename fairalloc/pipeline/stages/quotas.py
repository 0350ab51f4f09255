"""Give every shard its part of each floor, ceiling and stock."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.allocation.algorithms.nash_refine import WarmStart
from fairalloc.allocation.constraints.bounds import UNLIMITED
from fairalloc.allocation.market.bound import STAKES, demand
from fairalloc.allocation.market.prices import Prices
from fairalloc.pipeline.bounds.scope import Scope
from fairalloc.pipeline.bounds.split import (
    ShardDemand,
    apportion,
    plan_exposure,
    split_bounds,
    stock_quota,
)
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.products import sum_by
from fairalloc.pipeline.results import Plan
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
    if not shards.share_bounds and not (data.has_stock and len(shards) > 1):
        return None
    stats, levels, wanted = _demand(job, plan, prices)
    sizes, slots = np.zeros((2, len(shards)), np.int64)
    sizes[counts.summaries.index] = counts.summaries["size"]
    slots[counts.summaries.index] = [h @ np.arange(len(h)) for h in counts.summaries["longest"]]
    order = np.zeros(len(data)) if prices is None else prices.product + prices.supplier
    bounds = [_planned(*own, order, data.supplier) for own in zip(scopes, wanted, strict=True)]
    numbered, idle, supplier, stock = shards.scopes, shards.idle, data.supplier, scopes[0].stock
    types = dict.fromkeys(["floors", "ceilings"], pa.int32())
    if scopes[0].bounds_suppliers:
        types |= dict.fromkeys(["min_entries", "max_entries"], pa.int64())
    if data.has_stock:
        types["stock"] = pa.float64()

    def split(numbers: np.ndarray, products: np.ndarray, figures: Arrays) -> Arrays:
        rng, shape = np.random.default_rng(seed), figures["room"].shape
        found = {name: np.zeros(shape, kind.to_pandas_dtype()) for name, kind in types.items()}
        asked = [figures["pinned"] + figures["kept"], *(figures[name] for name in levels)]
        affinity = figures.get("affinity", figures["spread"])
        tables = figures["room"], figures["spread"], affinity, np.stack(asked, axis=1)
        for scope in np.unique(numbered[numbers[~idle[numbers]]]):
            own = (numbered[numbers] == scope) & ~idle[numbers]
            low, total, high, *entries = bounds[scope][:, products]
            needs = ShardDemand(*(table[own] for table in tables))
            floors, held, ceilings = split_bounds(slots[numbers[own]], low, total, high, needs, rng)
            found["floors"][own], found["ceilings"][own] = floors, ceilings
            if "min_entries" in found:
                quotas = _supplier_quotas(supplier[products], held, needs.spread, entries, rng)
                found["min_entries"][own], found["max_entries"][own] = quotas
        if "stock" in found:
            pins, top = figures["pinned_units"] + figures["kept_units"], figures["top_units"]
            free, size = stock[products] - pins.sum(axis=0), sizes[numbers, None] / sizes.sum()
            found["stock"] = stock_quota(free, pins, top, top.sum(axis=0), size)
        return found

    return stats.share_out(shards, split, types)


def _demand(
    job: Context, plan: Plan, prices: Prices | None
) -> tuple[ShardStats, list[str], list[list[np.ndarray]]]:
    """Return the shards' figures, those that count the copies they want, and each scope's total.

    Large random shards are alike, so they ask only for the previous lists that they keep. Thin
    shards and those of different clusters are not, so they say what they would list at `prices`.
    """
    shards, stats, scopes = plan.shards, plan.counts.stats, plan.scopes
    steady = bool(shards.config.min_gain)
    unlike = len(set(shards.clusters[~shards.idle])) > len(scopes)
    thin = len(scopes) == 1 and not steady and plan.copies_per_shard < _THIN
    if prices is not None and shards.share_bounds and (unlike or thin):
        with job.stage("set quotas"):
            types = dict.fromkeys([*_WANTED, "affinity"], pa.float32())
            schema = StatsSchema({**stats.schema.by_product, **types})
            survey = partial(_survey, prices, scopes[0].stock)
            stats = shard_stats(shards.without("since"), survey, schema)
            job.cached(stats.frame)
            return stats, _WANTED, [[sums[_WANTED[-1]]] for sums in stats.totals(shards).by_scope]
    if steady:
        return stats, ["held"], [[scope.counts.held] for scope in scopes]
    return stats, [], [[] for _ in scopes]


def _planned(
    scope: Scope, wanted: list[np.ndarray], prices: np.ndarray, supplier: np.ndarray
) -> np.ndarray:
    """Return by product: its floor, planned exposure and ceiling, and its supplier's bounds."""
    counts, floors, ceilings = scope.counts, scope.products.planned, scope.products.reachable
    entries = scope.suppliers.planned, scope.suppliers.ceilings
    wanted = [counts.pinned + counts.kept, *wanted]
    total = plan_exposure(counts.longest.sum(), floors, ceilings, prices, wanted, supplier, entries)
    return np.stack([floors, total, ceilings, *(side[supplier] for side in entries)])


def _supplier_quotas(
    supplier: np.ndarray,
    plan: np.ndarray,
    spread: np.ndarray,
    entries: list[np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each supplier's floor from its planned entries, and put its ceiling above them."""
    _, first, codes = np.unique(supplier, return_index=True, return_inverse=True)
    planned, weights = sum_by(codes, plan, len(first)), sum_by(codes, spread, len(first))
    low, high, total = entries[0][first], entries[1][first], planned.sum(axis=0)
    floors = apportion(np.minimum(low, total), planned, planned, rng)
    spare = np.where(high < UNLIMITED, high - total, 0).clip(0)
    ceilings = planned + apportion(spare, weights, np.full(planned.shape, UNLIMITED), rng)
    return floors[:, codes], np.where(high < UNLIMITED, ceilings, UNLIMITED)[:, codes]


def _survey(prices: Prices, stock: np.ndarray, shard: Shard) -> dict[str, Any]:
    """Add to a shard's counts what it would list at `prices`."""
    wishes = np.zeros((len(STAKES) + 1, len(shard.data)))
    if not shard.idle:
        problem = shard.problem(stock=stock)
        wishes[:-1], wishes[-1] = demand(problem, prices, _TOLERANCE)
    return count_shard(shard) | dict(zip([*_WANTED, "affinity"], wishes, strict=True))
