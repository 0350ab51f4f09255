"""Let resellers improve their lists, one after another, against prices that react at once."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.rules import NOTHING, PairSet, RuleArrays, products_of
from fairalloc.allocation.jit import kernel, leaf_kernel
from fairalloc.allocation.market.candidates import EXCLUDED, Offers, find_candidates, rate
from fairalloc.allocation.market.lift import Lift
from fairalloc.allocation.market.money import Revenue, book, marginal_price, payment
from fairalloc.allocation.market.multipliers import Multipliers, next_price
from fairalloc.allocation.market.params import PARAMS
from fairalloc.allocation.market.response import CandidatePool, improve, restart, restart_target
from fairalloc.allocation.search.lists import Lists

# A supplier's offers are refreshed once its entries have moved this share of its products' number,
# which bounds the work for each entry however large the supplier is.
_REFRESH = 0.25


class ResellerConstraints(NamedTuple):
    """The lengths of the lists, their rules, and the `bonus` for each `previous` entry."""

    min_products: np.ndarray
    max_products: np.ndarray
    rules: RuleArrays
    group_members: PairSet
    previous: PairSet
    bonus: float


class MarketState(NamedTuple):
    """What reacts to each list. `supplier_of` is empty if no supplier has bounds."""

    products: Multipliers
    suppliers: Multipliers
    supplier_of: np.ndarray
    supplier_members: PairSet
    moves: np.ndarray
    revenue: Revenue
    offers: Offers
    lift: Lift


@kernel
def sweep(
    utility: np.ndarray,
    resellers: np.ndarray,
    try_restart: np.ndarray,
    constraints: ResellerConstraints,
    lists: Lists,
    market: MarketState,
    pool: CandidatePool,
    tournament: np.ndarray,
    shares: np.ndarray,
) -> int:
    """Let each of `resellers` improve its list, and count the lists that changed.

    Parameters
    ----------
    utility
        A row for each of `resellers`, with the closed pairs marked.
    try_restart
        Whether each also looks for a list of middling products, if it holds a large one.
    shares
        For each product, gains the share of each new list's worth that it is, and a count.
    """
    items, length = lists.items, lists.length
    shortest, longest, rules, group_members, previous, bonus = constraints
    members, values, amounts = pool.products, pool.values, market.revenue.amounts
    changes = 0
    for at, i in enumerate(resellers):
        row, unit, held = utility[at], market.revenue.units[i], longest[i]
        before, old = items[i, : length[i]], products_of(previous, i)
        pins = rules.pinned.starts[i + 1] - rules.pinned.starts[i]
        _set_lift(market, i, True)
        _count_entries(market, before, amounts[i], -1)
        # Empty slots can be filled, and as many as the list may lose are candidates.
        size, total = held + max(0, len(before) - shortest[i]), 0.0
        members[:size] = NOTHING
        for slot, j in enumerate(before):
            members[slot] = j
            total += row[j]
        for j in old:
            if row[j] >= 0 and j not in before:
                members[size] = j
                size += 1
        least = PARAMS.least_worth * max(total if total > 0 else row.max(), 1e-22)
        worth, main = total + least, NOTHING
        for restarting in False, True:
            rate(row, worth, unit, market.offers, restarting, tournament)
            if len(rules.caps) and not restarting:
                _price_members(market, rules, pool, row, unit, worth, held, old, bonus)
                _charge_full_groups(pool, pins, len(before), worth, group_members, tournament)
            for j in members[:size]:
                if j != NOTHING:
                    tournament[j] = EXCLUDED
            size += find_candidates(tournament, members[size:])
            best = _price_members(market, rules, pool, row, unit, worth, size, old, bonus)
            if restarting:
                restart(pool, pins, held, size, least, worth, main)
            elif pins < held < size:
                improve(pool, pins, held, size, least)
                worth, main = restart_target(pool, pins, held, size, best)
                if worth >= 1e-30 and (main != NOTHING or try_restart[at]):
                    continue
            break

        after, total, changed = 0, values[:held].sum() + least, False
        for slot in range(held):
            j = members[slot]
            if j != NOTHING:
                changed |= items[i, after] != j
                items[i, after], amounts[i, after] = j, values[slot] * unit
                after += 1
                shares[0, j] += values[slot] / total
                shares[1, j] += 1
        changes += changed or after != len(before)
        length[i] = after
        _count_entries(market, items[i, :after], amounts[i], 1)
        _set_lift(market, i, False)
    return changes


@kernel
def refresh_all_offers(market: MarketState) -> None:
    """Bring every product's offers up to date."""
    _refresh_offers(market, market.supplier_members.products)


@leaf_kernel
def _refresh_offers(market: MarketState, products: np.ndarray) -> None:
    for j in products:
        price = next_price(market.products, j, 0)
        if len(market.supplier_of):
            price += next_price(market.suppliers, market.supplier_of[j], 0)
        market.offers.per_list[j] = price
        if len(market.offers.per_unit):
            market.offers.per_unit[j] = max(marginal_price(market.revenue, j), -1e20)


@leaf_kernel
def _set_lift(market: MarketState, reseller: int, applies: bool) -> None:
    """Count and price stock by this reseller's lift for its turn, or without it afterwards."""
    (starts, products), revenue = market.lift.pairs, market.revenue
    first, last = starts[reseller], starts[reseller + 1]
    for k in range(first, last):
        j, factor = products[k], market.lift.factors[k] if applies else 1.0
        revenue.stock_per_unit[j] = 1 / factor
        market.offers.max_utility[j] = min(revenue.max_utility[j] * factor, 1e38)
    if first < last:
        _refresh_offers(market, products[first:last])


@leaf_kernel
def _count_entries(market: MarketState, items: np.ndarray, amounts: np.ndarray, sign: int) -> None:
    """Add a list's entries to what the prices react to, or take them off."""
    starts, members = market.supplier_members
    for slot, j in enumerate(items):
        market.products.counts[j] += sign
        if len(market.offers.per_unit):
            book(market.revenue, j, sign * amounts[slot])
        if len(market.supplier_of):
            s = market.supplier_of[j]
            market.suppliers.counts[s] += sign
            market.moves[s] += sign > 0
            if market.moves[s] >= _REFRESH * (starts[s + 1] - starts[s]):
                market.moves[s] = 0
                _refresh_offers(market, members[starts[s] : starts[s + 1]])
    _refresh_offers(market, items)


@leaf_kernel
def _price_members(
    market: MarketState,
    rules: RuleArrays,
    pool: CandidatePool,
    row: np.ndarray,
    unit: float,
    worth: float,
    size: int,
    previous: np.ndarray,
    bonus: float,
) -> float:
    """Give the pool's first members their exact prices. Return the best price for holding one."""
    members, values, prices, ranking = pool.products, pool.values, pool.prices, pool.scratch
    for k in range(size):
        j = members[k]
        values[k], prices[k] = 0.0, 0.0
        if j != NOTHING:
            values[k], prices[k] = row[j], next_price(market.products, j, 0)
            for kept in previous:
                prices[k] += bonus * (kept == j)
        for c in range(len(rules.caps)):
            pool.groups[c, k] = -1 if j == NOTHING else rules.groups[c, j]
        ranking[k] = values[k] / worth + prices[k]
    best = -np.inf
    for k in range(size):
        j = members[k]
        if j != NOTHING and len(market.supplier_of):
            s, ahead = market.supplier_of[j], 0
            # One list may take several of a supplier's products, and each moves its price.
            if next_price(market.suppliers, s, 0) - next_price(market.suppliers, s, 8) > 0.01:
                for other in range(size):
                    alike = members[other] != NOTHING and market.supplier_of[members[other]] == s
                    ahead += alike and (ranking[other], k) > (ranking[k], other)
            prices[k] += next_price(market.suppliers, s, ahead)
        best = max(best, prices[k])
        if j != NOTHING and len(market.offers.per_unit):
            prices[k] += payment(market.revenue, j, values[k] * unit)
    return best


@leaf_kernel
def _charge_full_groups(
    pool: CandidatePool, pins: int, held: int, worth: float, members: PairSet, ratings: np.ndarray
) -> None:
    """A product of a full group must beat the weakest of that, not the weakest of the list."""
    for c, cap in enumerate(pool.caps):
        for slot in range(held):
            group, alike, weakest, weakest_alike = pool.groups[c, slot], 0, 1e6, 1e9
            for other in range(slot, held):
                alike += pool.groups[c, other] == group
            if group < 0 or alike < cap:
                continue
            for other in range(pins, held):
                term = min(pool.values[other] / worth, 1.0) + pool.prices[other]
                weakest = min(weakest, term)
                if pool.groups[c, other] == group:
                    weakest_alike = min(weakest_alike, term)
            at = group * len(pool.caps) + c
            for j in members.products[members.starts[at] : members.starts[at + 1]]:
                ratings[j] -= weakest_alike - weakest
