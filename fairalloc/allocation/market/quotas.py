"""Split each product's floor and ceiling among shards of resellers.

The quotas are cut from a plan: how many lists of each shard hold each product. A plan whose rows
add up to a shard's slots, with no entry above its number of resellers, can always be dealt out,
so quotas on either side of it leave every shard feasible.
"""

from typing import NamedTuple

import numpy as np

_BALANCING_ROUNDS = 8
# The slots that nobody asked for go by this power of affinity.
_SHARPNESS = 4


class Wishes(NamedTuple):
    """The `Demand` of every shard at the platform's prices, with shards on the first axis."""

    counts: np.ndarray
    affinity: np.ndarray


def split_bounds(
    sizes: np.ndarray,
    max_products: int,
    floors: np.ndarray,
    ceilings: np.ndarray,
    prices: np.ndarray,
    wishes: Wishes,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return floors and ceilings as shards × products, for a platform that is feasible.

    Floors add up to the platform's, and so do ceilings, once those are cut to its size. A product
    goes to the shards that want it, those with most at stake first, and what is left to those
    that suit it and have slots.
    """
    room = np.broadcast_to(sizes[:, None], wishes.affinity.shape)
    ceilings = np.minimum(ceilings, sizes.sum())
    slots = min(min(max_products, len(floors)) * sizes.sum(), ceilings.sum())
    totals = _planned_exposure(slots, floors, ceilings, prices, wishes.counts[:, -1].sum(axis=0))
    # Lists are as equal in length as can be, which keeps them within their bounds.
    rows = np.diff(np.cumsum(sizes) * int(slots % sizes.sum()) // sizes.sum(), prepend=0)
    rows += slots // sizes.sum() * sizes

    held, reserves = np.zeros(room.shape), [np.zeros(room.shape, np.int32)]
    for wanted in wishes.counts.swapaxes(0, 1):
        held += _within(wanted - held, totals - held.sum(axis=0))
        reserves.insert(0, np.ceil(held - 1e-6).astype(np.int32))
    rest = _balanced(
        wishes.affinity / sizes[:, None], rows - held.sum(axis=1), totals - held.sum(axis=0)
    )
    plan = apportion(totals, held + rest, room, rng)
    _even_out(plan, rows, sizes, reserves, rng)
    return (
        apportion(floors, plan, plan, rng),
        plan + apportion(ceilings - totals, plan + room / sizes.sum(), room - plan, rng),
    )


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


def _planned_exposure(
    slots: int, floors: np.ndarray, ceilings: np.ndarray, prices: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Give the slots beyond the floors to the products that need the least price."""
    totals, order = floors.copy(), np.argsort(prices, kind="stable")
    for limit in np.clip(np.ceil(wanted).astype(np.int64), floors, ceilings), ceilings:
        room = (limit - totals)[order]
        totals[order] += np.clip(slots - totals.sum() - (np.cumsum(room) - room), 0, room)
    return totals


def _within(counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Scale down the columns that exceed their total."""
    counts = np.maximum(counts, 0).astype(np.float64)
    return counts * np.clip(totals / np.maximum(counts.sum(axis=0), 1e-9), 0, 1)


def _balanced(affinity: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Scale `affinity` in turn to the row and the column sums; only the latter end exact."""
    table = (affinity / np.maximum(affinity.max(axis=0), 1e-30)).astype(
        np.float64
    ) ** _SHARPNESS + 1e-6
    for _ in range(_BALANCING_ROUNDS):
        table *= (np.maximum(rows, 1e-3) / table.sum(axis=1))[:, None]
        table *= np.maximum(columns, 1e-9) / table.sum(axis=0)
    return table


def _even_out(
    plan: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    reserves: list[np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Move copies from shards with too many to shards with too few, the least wanted first.

    A shard above its share of slots always holds more of some product, for its size, than a
    shard below it does. So with no reserve, a direct move always exists.
    """
    excess = plan.sum(axis=1) - rows
    for reserve in reserves:
        for giver in np.flatnonzero(excess > 0):
            for taker in np.flatnonzero(excess < 0):
                spare = np.maximum(plan[giver] - reserve[giver], 0).astype(np.int64)
                movable = np.minimum(spare, sizes[taker] - plan[taker])[:, None]
                count = min(excess[giver], -excess[taker], movable.sum())
                if count == 0:
                    break
                moved = apportion(np.array([count]), movable, movable, rng)[:, 0]
                plan[giver] -= moved
                plan[taker] += moved
                excess[giver] -= count
                excess[taker] += count
