"""Let the stock that one shard leaves unused reach the others.

A shard has only its part of each stock, which may be too little for a large buyer, or more than its
resellers want. So a pool from all shards holds one more market, with all the stock that the others
leave. On a small platform the pool is everyone.
"""

from dataclasses import replace

import numpy as np

from fairalloc.allocation.algorithms.nash_refine import rank_lists, refine_with_prices
from fairalloc.allocation.constraints.bounds import Range
from fairalloc.allocation.constraints.rules import PairSet, pairs_from
from fairalloc.allocation.feasibility.conflicts import attainable
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.allocation.search.repair import InfeasibleCut, violations
from fairalloc.pipeline.bounds.scope import Quota, Scope
from fairalloc.pipeline.products import STOCK_MARGIN
from fairalloc.pipeline.sharding.pool import ScopeLists, change_pool, top_up
from fairalloc.pipeline.sharding.shard import Shard, as_short_as

# A pool's limits in resellers, pairs and entries, which keep its market to a few seconds.
_MAX_RESELLERS, _MAX_PAIRS, _MAX_ENTRIES = 10_000, 40_000_000, 2_000_000
# Few resellers use stock in large steps, so their result varies, and the best of several is taken.
_FEW_PAIRS, _ATTEMPTS = 50_000, 5


def is_scarce(scope: Scope) -> bool:
    """Tell whether any shard's part of a stock can be less than its top lists would sell."""
    return bool((scope.stock < 2 * scope.counts.top_units).any())


def trade_stock(
    state: ScopeLists, scope: Scope, terms: ScoreTerms | None, sizes: dict[int, int]
) -> ScopeLists:
    """Let the active resellers trade, and then the idle. `sizes` has those of the shards.

    The lists change only if they then keep the bounds and score higher. Derived floors stay where
    they were reached.
    """
    data, longest = state.shards.data, state.shards.config.settings.max_products
    most = min(_MAX_RESELLERS, _MAX_PAIRS // len(data), _MAX_ENTRIES // longest)
    for idle in False, True:
        if members := state.members(idle):
            share = most / max(1, sum(sizes.get(number, 0) for number in members))
            state = _trade(state, members, share, scope, terms)
    bounds = scope.problem(data, scope.achieved(data, state.exposure))
    return replace(state, cuts=violations(bounds, state.exposure, state.utility), pool={})


def _trade(
    state: ScopeLists, members: list[int], share: float, scope: Scope, terms: ScoreTerms | None
) -> ScopeLists:
    """Let this `share` of each of the shards `members` trade."""
    exposure, utility, number = state.exposure, state.utility, len(state.shards)
    floors, whole = scope.achieved(state.shards.data, exposure), scope.quota
    # The weights count revenue with its lift, which is taken to be that of the top lists.
    top, lifted = scope.counts.top_units, scope.counts.top_lifted
    lift = np.divide(lifted, top, np.ones(len(top)), where=top > 0)

    def choose(shard: Shard, lists: PairSet) -> np.ndarray:
        chosen = np.full(shard.size, share >= 1)
        if share < 1:
            claims = _claims(shard, lists, whole.stock, utility)
            for claim in claims:
                best = np.argsort(np.where(chosen, 0, -claim), kind="stable")
                chosen[best[: int(np.ceil(share * shard.size / len(claims)))]] = True
        return chosen

    def market(pool: Shard, before: PairSet) -> tuple[PairSet, list[InfeasibleCut]]:
        data, places = pool.data, exposure - pool.exposure(before)
        others = (utility - pool.stock_used(before)).clip(0)
        quota = Quota(
            _less(Range(floors.products, whole.products.ceilings), places),
            _less(Range(floors.suppliers, whole.suppliers.ceilings), data.by_supplier(places)),
            (whole.stock - _as_units(others, pool)).clip(0),
            whole.bounds_suppliers,
        )
        problem = as_short_as(pool.problem_within(quota), np.diff(before.starts))
        problem = replace(problem, score=terms and replace(terms, elsewhere=others * lift))
        if min_gain := pool.config.min_gain:
            problem = replace(problem, previous=pool.steady, min_gain=min_gain)
        best, loosened = before, attainable(problem)
        to_beat = rank_lists(problem, pinned_lists(problem.limits, pool.rules, before))
        for attempt in range(_ATTEMPTS if pool.size * len(data) <= _FEW_PAIRS else 1):
            found, _ = refine_with_prices(pool.ready_to_solve(loosened, number + attempt))
            pairs = pairs_from(found.resellers, found.products, pool.size)
            lists = pinned_lists(problem.limits, pool.rules, pairs)
            top_up(pool, problem, lists, pool.stock_used(pairs))
            if (rank := rank_lists(problem, lists)).valid and rank > to_beat:
                best, to_beat = pairs_from(*pairs_of(lists), pool.size), rank
        return best, []

    return change_pool(state, members, choose, market) or state


def _claims(shard: Shard, lists: PairSet, stock: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """Return three reasons for each reseller to join the pool.

    They are the share of its top list that it misses though the stock is there, the share that it
    misses of any stocked product, and the largest share of a stock that it holds.
    """
    top = shard.pairs("top")
    owners, products = top.resellers, top.products
    units = shard.expected_units(owners, products)
    shares = units * shard.data.revenue[products] / shard.worth(top).clip(1e-300)[owners]
    missed = shares * (np.isfinite(stock[products]) & ~lists.holds(owners, products))
    there = units <= (stock - _as_units(used, shard))[products]
    held, own = np.zeros(shard.size), (lists.resellers, lists.products)
    np.maximum.at(held, own[0], shard.expected_units(*own) / stock[own[1]].clip(1e-300))
    return [*(np.bincount(owners, one, shard.size) for one in (missed * there, missed)), held]


def _as_units(used: np.ndarray, shard: Shard) -> np.ndarray:
    """Undo `Shard.stock_used`. The margin on a stock must cover the others' units too."""
    return used / shard.data.scored_revenue.clip(1e-300) / (1 - STOCK_MARGIN)


def _less(bounds: Range, taken: np.ndarray) -> Range:
    return Range(*((one - taken).clip(0) for one in bounds))
