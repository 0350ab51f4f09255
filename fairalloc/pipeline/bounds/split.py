"""Split the floors and ceilings of products and suppliers among shards, or among arms.

Both are split by `apportion`, and balanced against their slots by `even_out`.

The shards' quotas are cut from a plan: how many lists of each shard hold each product. Without
rules, a plan whose rows add up to a shard's slots, with no entry above its number of resellers, can
always be dealt out, so quotas on either side of it leave every shard feasible. With rules, a shard
may be left a few copies that it can't place.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import UNLIMITED, Range
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.products import sum_by

_BALANCING_ROUNDS = 8
# The slots that nobody asked for go by this power of affinity.
_SHARPNESS = 4


class ShardDemand(NamedTuple):
    """What each shard, on the first axis, can do with each product, on the last.

    Attributes
    ----------
    room, spread
        As in `ReachCounts`.
    affinity
        As in `Demand`, or else `spread`.
    counts
        The copies that it asks for: first those with most at stake, such as pins, then more.
    """

    room: np.ndarray
    spread: np.ndarray
    affinity: np.ndarray
    counts: np.ndarray


def plan_places(
    slots: int, quota: Quota, prices: np.ndarray, wanted: list[np.ndarray], supplier: np.ndarray
) -> np.ndarray:
    """Give the slots beyond the floors to what is `wanted`, then to what needs the least price.

    The first of `wanted` goes before all else. `supplier` has each product's.
    """
    (floors, ceilings), entries = quota.products, quota.suppliers
    totals, everything = floors.copy(), np.zeros(len(floors), np.int64)

    def cheapest(room: np.ndarray, groups: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Take of `room` until each group is at its limit."""
        order = np.lexsort((prices, groups))
        before, own = np.cumsum(room[order]) - room[order], groups[order]
        left = (limits - np.bincount(groups, totals, len(limits)))[own]
        taken = np.zeros_like(room)
        taken[order] = np.clip(left - before + before[np.searchsorted(own, own)], 0, room[order])
        return taken

    limits = [*wanted, ceilings]
    steps = [(limits[0], entries.ceilings)] + [
        (one, side) for side in entries for one in limits[1:]
    ]
    for limit, side in steps:
        room = np.clip(np.ceil(limit).astype(np.int64), totals, ceilings) - totals
        totals += cheapest(cheapest(room, supplier, side), everything, np.array([slots]))
    return totals


def split_products(
    slots: np.ndarray,
    bounds: Range,
    totals: np.ndarray,
    demand: ShardDemand,
    rng: np.random.Generator,
) -> tuple[Range, np.ndarray]:
    """Return the bounds and a plan as shards × products, which add up to those given.

    A product goes to the shards that want it, those with most at stake first, and what is left to
    those that suit it and have slots. Any random part of the products can be split on its own.

    Parameters
    ----------
    slots
        Of each shard.
    bounds, totals
        For each product: its bounds, within the shards' room, and its planned exposure.
    """
    room = demand.room
    # Lists are as equal in length as can be, which keeps them within their bounds.
    whole, part = divmod(int(totals.sum()), max(1, int(slots.sum())))
    rows = whole * slots + np.diff(np.cumsum(slots) * part // max(1, slots.sum()), prepend=0)
    held, reserves = np.zeros(room.shape), [np.zeros(room.shape, np.int32)]
    for wanted in demand.counts.swapaxes(0, 1):
        held += _within(wanted - held, totals - held.sum(axis=0))
        reserves.insert(0, np.ceil(held - 1e-6).astype(np.int32))
    rest = _balanced(demand, rows - held.sum(axis=1), totals - held.sum(axis=0))
    plan = even_out(apportion(totals, held + rest, room, rng), rows, room, reserves, rng)
    weights = plan + room / room.sum(axis=0).clip(1)
    spare = apportion(bounds.ceilings - totals, weights, room - plan, rng)
    return Range(apportion(bounds.floors, plan, plan, rng), plan + spare), plan


def split_suppliers(
    supplier: np.ndarray,
    bounds: Range,
    plan: np.ndarray,
    spread: np.ndarray,
    rng: np.random.Generator,
) -> Range:
    """Cut each supplier's floor from its entries in the `plan`, and put its ceiling above them.

    A supplier's bounds are given, and returned, at each of its products.
    """
    _, first, codes = np.unique(supplier, return_index=True, return_inverse=True)
    planned, weights = sum_by(codes, plan, len(first)), sum_by(codes, spread, len(first))
    low, high, total = bounds.floors[first], bounds.ceilings[first], planned.sum(axis=0)
    floors = apportion(np.minimum(low, total), planned, planned, rng)
    spare = np.where(high < UNLIMITED, high - total, 0).clip(0)
    ceilings = planned + apportion(spare, weights, np.full(planned.shape, UNLIMITED), rng)
    return Range(floors[:, codes], np.where(high < UNLIMITED, ceilings, UNLIMITED)[:, codes])


def stock_quota(
    free: np.ndarray,
    pins: np.ndarray,
    top: np.ndarray,
    all_top: np.ndarray,
    size: np.ndarray | float,
) -> np.ndarray:
    """Return some resellers' stock: what their `pins` need, and their share of what is `free`.

    The share goes half by their `top` lists' part of `all_top`, and half by their `size`, which is
    their share of all resellers.
    """
    by_top = np.where(all_top > 0, top / all_top.clip(1e-300), size)
    return pins + free.clip(0) * ((by_top + size) / 2)


def apportion(
    totals: np.ndarray, weights: np.ndarray, caps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Split each column's total into whole numbers, by `weights` as far as `caps` allow."""
    given = np.zeros(weights.shape, np.int64)
    left = totals.astype(np.int64)
    while (columns := np.flatnonzero(left)).size:
        room = caps[:, columns] - given[:, columns]
        shares = np.cumsum((weights[:, columns] + 1e-9) * (room > 0), axis=0)
        marks = np.floor(shares / shares[-1] * left[columns] + rng.random(len(columns)) * 0.999)
        parts = np.minimum(np.diff(marks.astype(np.int64), axis=0, prepend=0), room)
        given[:, columns] += parts
        left[columns] -= parts.sum(axis=0)
    return given


def _within(counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Scale down the columns that exceed their total."""
    counts = np.maximum(counts, 0).astype(np.float64)
    return counts * np.clip(totals / np.maximum(counts.sum(axis=0), 1e-9), 0, 1)


def _balanced(demand: ShardDemand, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Scale the shards' fit in turn to the row and the column sums; only the latter end exact."""
    spread = demand.spread.astype(np.float64)
    fit = demand.affinity / np.maximum(spread, 1e-9) * (spread > 0)
    table = spread * ((fit / np.maximum(fit.max(axis=0), 1e-30)) ** _SHARPNESS + 1e-6) + 1e-15
    for _ in range(_BALANCING_ROUNDS):
        table *= (np.maximum(rows, 1e-3) / table.sum(axis=1))[:, None]
        table *= np.maximum(columns, 1e-9) / table.sum(axis=0)
    return table


def even_out(
    plan: np.ndarray,
    rows: np.ndarray,
    room: np.ndarray,
    reserves: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the `plan` with copies moved from those above their `rows` to those below.

    A giver keeps each of the `reserves` in turn, and a taker stays within its `room`. One above its
    share of slots always holds more of some product, for its size, than one below it does. So with
    no reserve and no rules, a direct move always exists.
    """
    plan, excess = plan.copy(), plan.sum(axis=1) - rows
    for reserve in reserves:
        for giver in np.flatnonzero(excess > 0):
            for taker in np.flatnonzero(excess < 0) if (plan[giver] > reserve[giver]).any() else ():
                spare = np.maximum(plan[giver] - reserve[giver], 0).astype(np.int64)
                movable = np.minimum(spare, room[taker] - plan[taker]).clip(0)[:, None]
                count = min(excess[giver], -excess[taker], movable.sum())
                if count == 0:
                    continue
                moved = apportion(np.array([count]), movable, movable, rng)[:, 0]
                plan[giver] -= moved
                plan[taker] += moved
                excess[giver] -= count
                excess[taker] += count
                if excess[giver] == 0:
                    break
    return plan
