"""Give the campaigns their places, in one pass over an arm's finished lists.

Each shard gets its share of every campaign, and of what the bounds leave free. If some shards fall
short, others are asked for the rest, one at a time and with all that is still free.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from fairalloc.allocation.market.prices import money_prices
from fairalloc.engine.private import without_plan
from fairalloc.pipeline.bounds.scope import ExposureBounds, Scope
from fairalloc.pipeline.campaigns.placer import FIGURES, Free, Order, Placer, ranked_lists
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.products import ProductData
from fairalloc.pipeline.results import Allocated, Plan
from fairalloc.pipeline.sharding.pool import edited
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, StatsSchema, shard_stats

_SCHEMA = StatsSchema(
    by_product={"exposure": pa.int32(), "units": pa.float64()},
    summary=dict.fromkeys(FIGURES, pa.list_(pa.float64())),
    private={"starts": pa.int64(), "products": pa.int32()}
    | dict.fromkeys(["ranks", "due", "campaigns"], pa.int32())
    | {"placed": pa.int8()},
)
_LATER_ROUNDS = 4
_STOCK_MARGIN = 1e-5


def place(
    job: Context, plan: Plan, allocated: Allocated, orders: list[Order], views: np.ndarray
) -> tuple[Allocated, dict[str, np.ndarray]]:
    """Return the lists with their ranks, and the `FIGURES`. `views` are an entry's, by rank."""
    sizes = plan.sizes.reindex(range(len(plan.shards)), fill_value=0).to_numpy()
    need, in_views = np.array([(one.need, one.views) for one in orders]).T
    ends = np.outer(np.cumsum([0, *sizes]) / max(sizes.sum(), 1), need)
    needs = np.diff(np.where(in_views, ends, np.floor(ends + _offsets(len(need)))), axis=0)
    allocated, found = _round(job, plan, allocated, orders, views, needs, None)
    moved = {name: found[name].sum(axis=0) for name in ("moves", "cost")}
    # The shards that did their own part are the likeliest to do more.
    short = (found["claimed"] < needs)[:, need > found["claimed"].sum(axis=0)].sum(axis=1)
    helpers = [k for k in np.argsort(short, kind="stable").tolist() if 0 < sizes[k] < sizes.sum()]
    for k in helpers[:_LATER_ROUNDS]:
        if not ((missing := need - found["claimed"].sum(axis=0)) > 1e-6).any():
            break
        needs = found["claimed"] + missing.clip(0)
        allocated, found = _round(job, plan, allocated, orders, views, needs, k)
        moved = {name: total + found[name][k] for name, total in moved.items()}
    settled = zip(plan.scopes, allocated.exposure, strict=True)
    floors = [scope.achieved(plan.data, exposure) for scope, exposure in settled]
    allocated = replace(allocated, lists=allocated.lists.private(), floors=floors)
    return allocated, {name: one.sum(axis=0) for name, one in found.items()} | moved


def _round(
    job: Context,
    plan: Plan,
    allocated: Allocated,
    orders: list[Order],
    views: np.ndarray,
    needs: np.ndarray,
    only: int | None,
) -> tuple[Allocated, dict[str, np.ndarray]]:
    """Ask all shards, or `only` one, for their `needs`. Return the `FIGURES` of every shard."""
    shards, lists, edits, scopes = plan.shards, allocated.lists, allocated.edits, plan.shards.scopes
    sizes = plan.sizes.reindex(range(len(shards)), fill_value=0).to_numpy()
    sizes = sizes if only is None else sizes * (np.arange(len(sizes)) == only)
    prices = (money_prices(allocated.prices, plan.terms) + allocated.prices.stock).clip(0)
    states = zip(plan.scopes, allocated.exposure, allocated.units, strict=True)
    free = [_free(*state, plan.data) for state in states]

    def run(shard: Shard, arrays: Arrays) -> dict[str, Any]:
        k = shard.number
        own = sizes * (scopes == scopes[k])
        part = _part(free[scopes[k]], *np.cumsum([0, *own])[k : k + 2] / max(own.sum(), 1))
        ranked = ranked_lists(shard, edited(arrays, edits.get(k, {})), arrays)
        placer = Placer(shard, ranked, orders, part, views, prices)
        placer.place(needs[k])
        return placer.result()

    asked = F.lit(True) if only is None else F.col("shard") == only
    some = replace(shards, resellers=shards.resellers.where(asked)).without("since", "sold")
    stats = shard_stats(some, run, _SCHEMA, replace(lists, frame=lists.frame.where(asked)))
    rows = stats.frame if only is None else lists.frame.where(~asked).union(stats.frame)
    lists = replace(stats, frame=job.cached(without_plan(rows)))
    sums, summaries = lists.totals(shards)
    exposure, units = ([own[name] for own in sums] for name in ("exposure", "units"))
    allocated = replace(allocated, lists=lists, edits={}, exposure=exposure, units=units)
    return allocated, {name: np.stack(summaries[name]) for name in FIGURES}


def _free(scope: Scope, exposure: np.ndarray, units: np.ndarray, data: ProductData) -> Free:
    def rows(bounds: ExposureBounds, places: np.ndarray) -> np.ndarray:
        floors = bounds.achieved(places)
        return np.stack([bounds.ceilings - places, places - floors, floors - bounds.required]).clip(
            0
        )

    entries = data.by_supplier(exposure).astype(np.int64)
    stock = (scope.stock * (1 - _STOCK_MARGIN) - units).clip(0)
    return Free(rows(scope.products, exposure), rows(scope.suppliers, entries), stock)


def _offsets(count: int) -> np.ndarray:
    """Return numbers that are spread evenly from 0 to 1, so that no shard gets all remainders."""
    return 0.999 * (np.arange(count) * 0.6180339887 % 1)


def _part(free: Free, low: float, high: float) -> Free:
    """Return the part of what is free that lies between two shares of it."""

    def whole(counts: np.ndarray) -> np.ndarray:
        ends = np.multiply.outer([high, low], counts.clip(max=2**32)) + _offsets(counts.shape[1])
        return np.subtract(*np.floor(ends)).astype(np.int64)

    return Free(whole(free.products), whole(free.suppliers), free.stock * max(high - low, 1e-300))
