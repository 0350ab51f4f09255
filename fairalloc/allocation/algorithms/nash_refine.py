"""A near-optimal score: the resellers trade products at prices, until the market clears."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairalloc.allocation.algorithms.seal import seal_lists
from fairalloc.allocation.blocks import as_float32, blocks
from fairalloc.allocation.constraints.bounds import UNLIMITED, Limits
from fairalloc.allocation.market.params import PARAMS, Schedule, schedule
from fairalloc.allocation.market.prices import Prices, normalize_prices, zero_prices
from fairalloc.allocation.market.reassign import reassign
from fairalloc.allocation.market.solver import Market
from fairalloc.allocation.metrics import nash_rank
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.search.lists import (
    Lists,
    fill_round_robin,
    pairs_of,
    pinned_lists,
    to_allocation,
)
from fairalloc.allocation.search.longest import refill_short_lists
from fairalloc.allocation.search.repair import repair, violations

# How much of a stream SeAl sees at once.
_SEAL_CELLS = 16_000_000


class WarmStart(NamedTuple):
    """A market's prices, and the share of its lists that hold each product."""

    prices: Prices
    popularity: np.ndarray


class Rank(NamedTuple):
    """Orders lists: valid ones first, then by how many earn, then by the earners' log score."""

    valid: bool
    earners: int
    log_score: float


def nash_refine(problem: Problem) -> Allocation:
    """Return the market's allocation, or the one that it started from where that is better."""
    return refine_with_prices(problem)[0]


def refine_with_prices(
    problem: Problem, start: WarmStart | None = None
) -> tuple[Allocation, Prices]:
    """Return `nash_refine`'s allocation and the market's prices. A `start` saves sweeps.

    With stock or several caps, the lists may miss bounds: the caller must check.
    """
    if start is None and problem.previous is not None:
        start = find_warm_start(replace(problem, previous=None))
    lists, market, plan = _open_market(problem, start)
    first = Lists(*(one.copy() for one in lists))
    prices = _search(problem, market, plan)
    for strength in plan.closing:
        if market.sweep(strength, plan.trust_region) == 0 and market.cleared:
            break
    for strength in plan.repairing:
        if not market.cleared:
            market.sweep_excess(strength)
    repair(problem, lists)
    _fill_spare_slots(problem, lists)
    if not violations(problem, first.exposure):
        lists = max(lists, first, key=lambda one: rank_lists(problem, one))
    return to_allocation(_polish(problem, lists, prices)), prices


def find_warm_start(problem: Problem, start: WarmStart | None = None) -> WarmStart:
    """Run the market without finishing its lists. The floors and ceilings may be fractions."""
    lists, market, plan = _open_market(problem, start)
    return WarmStart(_search(problem, market, plan), lists.exposure / len(lists.length))


def _open_market(problem: Problem, start: WarmStart | None) -> tuple[Lists, Market, Schedule]:
    plan, (size, products) = schedule(problem, warm=start is not None), problem.utility.shape
    large = size * products > PARAMS.many_pairs and not isinstance(problem.utility, np.ndarray)
    if start is None and large and problem.prices_only_places:
        # SeAl's lists would take as long as three sweeps, and save fewer.
        start = WarmStart(zero_prices(products), np.zeros(products))
    lists = _first_lists(problem, start)
    return lists, Market(problem, lists, start and start.prices), plan


def _search(problem: Problem, market: Market, plan: Schedule) -> Prices:
    """Make the sweeps that find the prices. Those of the softest prove the tightest bound."""
    found = []
    for strength in plan.searching:
        market.sweep(strength, plan.trust_region)
        found.append(market.prices)
    mean = Prices(*np.mean(found[len(found) * 3 // 4 :], axis=0))
    return normalize_prices(mean, problem)


def rank_lists(problem: Problem, lists: Lists) -> Rank:
    """Return what makes some lists better than others."""
    resellers, products = pairs_of(lists)
    values = problem.utility[resellers, products]
    earners, logs = nash_rank(np.bincount(resellers, values, len(lists.length)))
    utility = np.bincount(products, values, len(lists.exposure))
    if (terms := problem.score) is not None:
        logs += terms.log_bonus(terms.platform_utility(utility)) * terms.earners / terms.scale
    if problem.previous is not None:
        logs += problem.previous.holds(resellers, products).sum() * np.log1p(problem.min_gain)
    used = np.bincount(products, values / problem.lift_of(resellers, products), len(utility))
    return Rank(not violations(problem, lists.exposure, used), earners, logs)


def _fill_spare_slots(problem: Problem, lists: Lists) -> None:
    """Lengthen the lists with products that no supplier's ceiling or stock holds back."""
    limits, free = problem.limits, np.ones(len(lists.exposure), bool)
    if (suppliers := problem.suppliers) is not None:
        free &= (suppliers.max_entries >= limits.max_products.sum())[suppliers.of_product]
    if problem.max_utility is not None:
        free &= np.isinf(problem.max_utility)
    fill_round_robin(problem.rules, lists, limits.max_products, limits.max_resellers * free)


def _polish(problem: Problem, lists: Lists, prices: Prices) -> Lists:
    """Improve very short lists, and lists that needlessly earn nothing, by flows."""
    longest, pins = problem.limits.max_products, np.diff(problem.rules.pinned.starts)
    short, rng = longest.max() <= PARAMS.flow_length, np.random.default_rng(problem.seed)
    if not ((pins < longest).any() and (short or _could_earn(problem, lists))):
        return lists
    rank = rank_lists(problem, lists)
    for _ in range(4 * PARAMS.flow_length):
        found = reassign(problem, lists, prices, rng)
        before, after = rank, rank_lists(problem, found)
        if after > before:
            lists, rank = found, after
        if longest.max() == 1 or (
            after.earners == before.earners and not (short and after > before)
        ):
            break
    return lists


def _could_earn(problem: Problem, lists: Lists) -> bool:
    """Tell whether a reseller whose list is worth nothing has an open product that is not."""
    held = pairs_of(lists)
    worthless = np.bincount(held[0], problem.utility[held], len(lists.length)) == 0
    worthless &= np.diff(problem.rules.pinned.starts) < problem.limits.max_products
    if not worthless.any():
        return False
    rows = blocks(as_float32(problem.utility)[0], problem.rules, np.flatnonzero(worthless))
    return any(some.max() > 0 for _, some in rows)


def _first_lists(problem: Problem, start: WarmStart | None) -> Lists:
    """Start from the previous lists, or any, if there are prices; and else from SeAl's."""
    limits, rules, (size, products) = problem.limits, problem.rules, problem.utility.shape
    lists = pinned_lists(limits, rules, problem.previous)
    if start is not None:
        floors, ceilings = limits.exposure
        # Exposure moves only a little in a sweep, so the spare slots start where they belong.
        likely = np.rint(start.popularity * size) * (start.prices.product <= 0)
        likely, anything = np.clip(likely, floors, ceilings), np.full(products, UNLIMITED)
        fill_round_robin(rules, lists, limits.min_products, floors, likely, ceilings, anything)
        refill_short_lists(rules, lists, limits.min_products)
        fill_round_robin(rules, lists, limits.max_products, limits.max_resellers)
        return lists
    whole = isinstance(problem.utility, np.ndarray)
    offsets = np.random.default_rng(problem.seed).random(products) * 0.999
    lists.exposure[:] = 0
    for rows in np.array_split(np.arange(size), 1 if whole else -(-size * products // _SEAL_CELLS)):
        # Each block brings the exposure up to the share of the bounds that is due by its end.
        due = (np.array(limits.exposure) * ((rows[-1] + 1) / size) + offsets).astype(np.int64)
        floors, ceilings = (due - lists.exposure).clip(0, len(rows))
        own = Limits(limits.min_products[rows], limits.max_products[rows], floors, ceilings)
        utility = problem.utility if whole else problem.utility[rows]
        block = seal_lists(Problem(utility, own, rules.take(rows)))
        lists.items[rows, : block.items.shape[1]], lists.length[rows] = block.items, block.length
        lists.exposure[:] += block.exposure
    return lists
