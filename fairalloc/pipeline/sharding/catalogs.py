"""On a wide catalogue, each shard trades only in a catalogue of its own.

That holds its resellers' top lists and previous lists, the products whose floors it carries, and
the next best. A floor goes to the shards in which some reseller values the product most. So only
two passes score every pair: the one for the top lists, and the proof.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from fairalloc.allocation.algorithms.nash_refine import (
    WarmStart,
    find_warm_start,
    refine_with_prices,
)
from fairalloc.allocation.constraints.rules import NOTHING, pairs_from
from fairalloc.allocation.feasibility.conflicts import attainable
from fairalloc.allocation.jit import vector_kernel
from fairalloc.allocation.market.prices import Prices, zero_prices
from fairalloc.allocation.problem import DEFAULT_EFFORT, Allocation, Problem
from fairalloc.allocation.search.lists import pinned_lists, to_allocation
from fairalloc.allocation.search.repair import repair, violations
from fairalloc.allocation.subset import all_prices, for_products
from fairalloc.expertise.frames import flatten
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.sharding.shard import Shard, as_short_as
from fairalloc.settings.load import Settings

# With fewer products or pairs, one market over all of them is quick, and a little better.
MIN_PRODUCTS, MIN_PAIRS = 30_000, 1_000_000_000
# Where the bounds take more of the slots than this, lists need more choice than a shard's own.
_MAX_TAKEN = 0.75
# Smaller shards have smaller catalogues, but each writes its figures for every product.
_SHARDS, _RESELLERS = (8, 64), (4_000, 30_000)
# A shard wants first the top entries that are more than these shares of their list.
_STAKES = (0.07, 0.015, -1.0)
#: By product: how many top lists hold it at each stake, and its `AffinityFinder.affinity`.
WANTED, AFFINITY = [f"wanted_{level}" for level in range(len(_STAKES))], "affinity"
# The next best products of a catalogue, for each slot of its shard.
_NEXT_BEST = 0.15
# In such a catalogue, more sweeps than this share of the effort gain next to nothing.
_EFFORT = 1 / 6


def shard_capacity(own: Settings, requested: Quota, share: float, resellers: int) -> int | None:
    """Return the size of shards with catalogues of their own, or None if those don't suit.

    The active `resellers` have this `share` of the `requested` bounds.
    """
    settings, products = own.allocation, len(requested.stock)
    slots = resellers * settings.max_products
    if products < MIN_PRODUCTS or resellers * products <= MIN_PAIRS:
        return None
    if settings.effort > DEFAULT_EFFORT:  # the user prefers closer lists to a quicker job
        return None
    # Such shards serve this weight less well, which is worth it only where one market is slow.
    if own.objective.product_weight and resellers < _SHARDS[0] * _RESELLERS[0]:
        return None
    floors = max(np.nansum(requested.products.floors), np.nansum(requested.suppliers.floors))
    ceilings = np.fmin(share * requested.products.ceilings, resellers).sum()
    taken = max((settings.exposure_share or 0) + share * floors / slots, slots / max(ceilings, 1))
    size = np.clip(resellers // _SHARDS[1], *_RESELLERS)
    return None if taken > _MAX_TAKEN else max(1, int(min(size, resellers // _SHARDS[0])))


class AffinityFinder:
    """Finds each product's `affinity`: the largest share of a top list's worth that it could be."""

    def __init__(self, resellers: int, products: int) -> None:
        self._size, self.affinity = resellers, np.zeros(products, np.float32)

    def watch(self, rows: np.ndarray, best: np.ndarray) -> None:
        """Take in some resellers' `rows` of utilities, given their top lists."""
        worth = np.where(best == NOTHING, 0, np.take_along_axis(rows, best, 1)).sum(axis=1)
        _raise_to_shares(rows, (1 / worth.clip(1e-30)).astype(np.float32), self.affinity)

    @property
    def column(self) -> pa.Array:
        """The shard's affinities as a column, all in its first row."""
        starts = np.append(0, np.full(self._size, len(self.affinity)))
        return pa.ListArray.from_arrays(starts, self.affinity)


@vector_kernel
def _raise_to_shares(rows: np.ndarray, weights: np.ndarray, largest: np.ndarray) -> None:
    for i in range(len(rows)):
        row, weight = rows[i], weights[i]
        for j in range(len(largest)):
            largest[j] = max(largest[j], row[j] * weight)


def demand_of(shard: Shard) -> dict[str, np.ndarray]:
    """Return a shard's `WANTED` and its `AFFINITY`. An idle shard wants no places."""
    top = shard.pairs("top")
    values = shard.lifted_units(top.resellers, top.products) * shard.data.revenue[top.products]
    worth = np.bincount(top.resellers, values, shard.size).clip(1e-300)[top.resellers]
    return {
        name: np.bincount(top.products[values > stake * worth], None, len(shard.data))
        * (not shard.idle)
        for name, stake in zip(WANTED, _STAKES, strict=True)
    } | {AFFINITY: flatten(shard.table[AFFINITY])[1]}


def choose_products(
    planned: np.ndarray, affinity: np.ndarray, slots: np.ndarray, weighted: bool
) -> np.ndarray:
    """Mark, as shards × products, what is `planned` and the next best for each shard's `slots`."""
    if weighted:  # several shards would each lift a weak product, as if no other did
        return planned | ((affinity == affinity.max(axis=0)) & (affinity > 0))
    ranks = np.argsort(np.argsort(np.where(planned, 0, -affinity), axis=1, kind="stable"), axis=1)
    return planned | ((ranks < _NEXT_BEST * slots[:, None]) & (affinity > 0))


def solve_in_catalog(
    shard: Shard, problem: Problem, chosen: np.ndarray
) -> tuple[Allocation, Prices]:
    """Hold a market in the shard's own products, and return its lists and prices for all products.

    `chosen` is from `choose_products`. What those products can't keep of the bounds is then mended
    with all the others.
    """
    own, top, min_gain = chosen > 0, shard.pairs("top"), shard.config.min_gain
    for pairs in top, shard.steady, problem.rules.pinned:
        own[pairs.products] = True
    own[0] |= not own.any()
    products = np.flatnonzero(own)
    effort = max(1, round(problem.effort * _EFFORT))
    steady = replace(problem, effort=effort, previous=shard.steady, min_gain=min_gain)
    part = for_products(steady, products, shard.utilities(products=products))
    # The top lists show that the catalogue can fill lists of their length.
    part = shard.ready_to_solve(attainable(as_short_as(part, np.diff(top.starts))), shard.number)
    prices = zero_prices(len(products))
    if problem.score is not None:
        prices.utility[:] = problem.score.top_utility[products]
    start = WarmStart(prices, np.bincount(top.products, None, len(own))[products] / shard.size)
    afresh = replace(part, previous=None, min_gain=0.0)
    if min_gain:  # the bound needs prices that don't pay for steadiness
        start = find_warm_start(afresh, start)
        found = refine_with_prices(replace(part, effort=-(-effort // 2)), start)[0]
        prices = start.prices
    else:
        found, prices = refine_with_prices(afresh, start)
    pairs = pairs_from(found.resellers, products[found.products], shard.size)
    lists = pinned_lists(problem.limits, problem.rules, pairs)
    if violations(problem, lists.exposure) or (lists.length < problem.limits.min_products).any():
        repair(problem, lists)
    return to_allocation(lists), all_prices(problem, products, prices)
