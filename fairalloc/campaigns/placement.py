"""Give one campaign its places on finished lists, greedily by cost for each entry or view.

A move either lifts one of the campaign's entries to a higher rank, or puts one of its products in
the place of another entry. No move breaks a rule, a bound or the stock, so none can cost the night.
"""

import heapq
from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays, fits, is_open
from fairalloc.allocation.jit import kernel, leaf_kernel

#: The `RankedLists.due` of an entry that may be replaced.
FREE = 2**30
# Added to every cost, so that of the moves that cost nothing, those that deliver most come first.
_LEAST_COST = 1e-4
_LEAST_WORTH = 1e-30


class RankedLists(NamedTuple):
    """Lists as rows, in the order of their ranks.

    Attributes
    ----------
    items, values, units
        Each entry's product, its utility × lift, and its expected units.
    due
        The lowest rank that it may have. Only an entry for which that is `FREE` may be replaced.
    placed
        Whether a campaign has added it or moved it up.
    length, longest
        Each list's length, and the most that it may be.
    """

    items: np.ndarray
    values: np.ndarray
    units: np.ndarray
    due: np.ndarray
    placed: np.ndarray
    length: np.ndarray
    longest: np.ndarray


class Slack(NamedTuple):
    """By product or by supplier: how many entries may still come, and how many may still go."""

    room: np.ndarray
    spare: np.ndarray


class Market(NamedTuple):
    """What the bounds leave free, and the weights' `money_prices`.

    By product, the moves have `added` so many expected units, of the `stock` that was left.
    """

    products: Slack
    suppliers: Slack
    stock: np.ndarray
    added: np.ndarray
    supplier_of: np.ndarray
    money_prices: np.ndarray


class Target(NamedTuple):
    """What counts for the campaign, and how it may be given more.

    Attributes
    ----------
    member, by_rank, attention
        An entry of a product that is a `member` delivers its rank's weight × its list's attention.
    max_rank
        The lowest rank that counts.
    move_to, per_list
        A move puts an entry at this rank or above, on a list that has fewer than so many.
    by_value
        Whether to prefer the resellers who would sell most to those whose lists would lose least.
    preference
        For each list, a factor by which its moves are preferred.
    """

    member: np.ndarray
    by_rank: np.ndarray
    attention: np.ndarray
    max_rank: int
    move_to: int
    per_list: int
    by_value: bool
    preference: np.ndarray


class Offers(NamedTuple):
    """The `values` and `units` of some of the campaign's `products`, for the lists with a `row`."""

    products: np.ndarray
    row: np.ndarray
    values: np.ndarray
    units: np.ndarray


@kernel
def claim(lists: RankedLists, target: Target, need: float) -> float:
    """Hold in place the entries that already count, up to `need`. Return what those deliver."""
    have = 0.0
    for i in range(len(lists.length)):
        for slot in range(min(lists.length[i], target.max_rank)):
            if have < need and target.member[lists.items[i, slot]]:
                lists.due[i, slot] = min(lists.due[i, slot], target.max_rank)
                have += target.attention[i] * target.by_rank[slot]
    return have


@kernel
def push(
    lists: RankedLists,
    rules: RuleArrays,
    market: Market,
    target: Target,
    offers: Offers,
    missing: float,
) -> float:
    """Make the cheapest moves until they deliver what is `missing`. Return what they deliver."""
    queue, gained = [(np.inf, 0)], 0.0
    for i in range(len(lists.length)):
        key = _best_move(lists, rules, market, target, offers, i)[0]
        if key < np.inf:
            queue.append((key, i))
    heapq.heapify(queue)
    while gained < missing and queue[0][0] < np.inf:
        known, i = heapq.heappop(queue)
        key, slot, offer = _best_move(lists, rules, market, target, offers, i)
        if key <= known:  # or else other moves have used up what this one needed
            gained -= _delivered(lists, target, i)
            if offer != NOTHING:
                _replace(lists, market, offers, i, slot, offer)
            lists.due[i, slot], lists.placed[i, slot] = (
                min(lists.due[i, slot], target.move_to),
                True,
            )
            rank_list(lists, i)
            gained += _delivered(lists, target, i)
        if key < np.inf:
            heapq.heappush(queue, (key, i))
    return gained


@leaf_kernel
def rank_list(lists: RankedLists, i: int) -> None:
    """Rank a list from the bottom up. Each rank gets the worst entry that may stand so low."""
    for slot in range(lists.length[i] - 1, 0, -1):
        worst = NOTHING
        for other in range(slot + 1):
            if lists.due[i, other] > slot and (
                worst == NOTHING or lists.values[i, other] <= lists.values[i, worst]
            ):
                worst = other
        for at in range(worst, slot):
            _swap(lists.items[i], at)
            _swap(lists.values[i], at)
            _swap(lists.units[i], at)
            _swap(lists.due[i], at)
            _swap(lists.placed[i], at)


@leaf_kernel
def _swap(row: np.ndarray, at: int) -> None:
    row[at], row[at + 1] = row[at + 1], row[at]


@leaf_kernel
def _delivered(lists: RankedLists, target: Target, i: int) -> float:
    total = 0.0
    for slot in range(lists.length[i]):
        total += target.member[lists.items[i, slot]] * target.by_rank[slot]
    return total * target.attention[i]


@leaf_kernel
def _best_move(
    lists: RankedLists, rules: RuleArrays, market: Market, target: Target, offers: Offers, i: int
) -> tuple[float, int, int]:
    """Return a list's best move: its cost for each unit, its slot, and the offer that takes it."""
    worth, counting, placed, below = _LEAST_WORTH, 0, 1, 0
    for slot in range(lists.length[i]):
        own = target.member[lists.items[i, slot]]
        counting += own & (slot < target.max_rank)
        below += own & (slot >= target.move_to)
        worth += lists.values[i, slot]
        placed += lists.placed[i, slot]
    if counting >= target.per_list or not (below or offers.row[i] != NOTHING):
        return np.inf, NOTHING, NOTHING
    reach = _reach(lists.due[i, : lists.length[i]], target.move_to)
    rise, rising = _best_rise(lists, target, i, reach, worth)
    swap, leaving, offer = _best_swap(lists, rules, market, target, offers, i, reach, worth)
    # A list that campaigns have changed already counts as dearer, which spreads them.
    scale = placed / (target.attention[i] * target.preference[i])
    return (rise * scale, rising, NOTHING) if rise <= swap else (swap * scale, leaving, offer)


@leaf_kernel
def _reach(due: np.ndarray, top: int) -> int:
    """Return the last slot from which an entry can rise to the rank `top`, pushing others down."""
    latest = 0
    for slot in range(len(due)):
        latest = max(latest, due[slot])
        if top <= slot + 1 and latest <= slot + 1:
            return slot
    return len(due)


@leaf_kernel
def _best_rise(
    lists: RankedLists, target: Target, i: int, reach: int, worth: float
) -> tuple[float, int]:
    values, top, least, best = lists.values[i], target.move_to, np.inf, NOTHING
    for slot in range(top, min(reach + 1, lists.length[i])):
        gain = target.by_rank[top - 1] - target.by_rank[slot]
        if target.member[lists.items[i, slot]] and gain > 0:
            cost = _rank_cost(values, top, slot, values[slot]) / worth
            key = _key(target, cost, values[slot]) / gain
            if key < least:
                least, best = key, slot
    return least, best


@leaf_kernel
def _best_swap(
    lists: RankedLists,
    rules: RuleArrays,
    market: Market,
    target: Target,
    offers: Offers,
    i: int,
    reach: int,
    worth: float,
) -> tuple[float, int, int]:
    values, row, top = lists.values[i, : lists.length[i]], offers.row[i], target.move_to
    cheapest = np.inf if len(values) >= lists.longest[i] else 0.0
    for slot in range(len(values)):
        cheapest = min(cheapest, values[slot] / worth if lists.due[i, slot] == FREE else np.inf)
    least, leaving, best = np.inf, NOTHING, NOTHING
    for offer in range(len(offers.products) * (row != NOTHING)):
        product, value = offers.products[offer], offers.values[row, offer]
        gained = value * (1 / worth + market.money_prices[product])
        if cheapest - gained >= least or market.products.room[product] <= 0:
            continue
        short = market.added[product] + offers.units[row, offer] > market.stock[product]
        if short or not is_open(rules, i, product):
            continue
        loss, slot = _cheapest_slot(lists, rules, market, target, i, product, reach, worth)
        if loss - gained < least:
            least, leaving, best = loss - gained, slot, offer
    if best == NOTHING:
        return np.inf, NOTHING, NOTHING
    value, above = offers.values[row, best], 0
    for slot in range(len(values)):
        above += (slot != leaving) & (values[slot] >= value)
    cost = least + _rank_cost(values, top, above, value) / worth
    return _key(target, cost, value) / target.by_rank[min(above, top - 1)], leaving, best


@leaf_kernel
def _key(target: Target, cost: float, value: float) -> float:
    return 1 / (value + _LEAST_WORTH) if target.by_value else max(cost, 0) + _LEAST_COST


@leaf_kernel
def _rank_cost(values: np.ndarray, top: int, slot: int, value: float) -> float:
    """Return about what a list loses if `value` rises from `slot` to the rank `top`.

    A rank is taken to count 1 / log2(rank + 1), as in discounted cumulative gain.
    """
    if slot < top:
        return 0.0
    return max(values[top - 1] - value, 0) * (1 - np.log2(top + 1) / np.log2(slot + 2))


@leaf_kernel
def _cheapest_slot(
    lists: RankedLists,
    rules: RuleArrays,
    market: Market,
    target: Target,
    i: int,
    product: int,
    reach: int,
    worth: float,
) -> tuple[float, int]:
    """Return the least that a list loses by making room for `product`, and in which slot."""
    length, supplier, least, best = lists.length[i], market.supplier_of[product], np.inf, NOTHING
    held = lists.items[i, :length]
    has_room = market.suppliers.room[supplier] > 0
    if (
        length < lists.longest[i]
        and reach == length
        and has_room
        and fits(rules, held, product, NOTHING)
    ):
        return 0.0, length
    for slot in range(min(reach + 1, length)):
        leaving, value = held[slot], lists.values[i, slot]
        other = market.supplier_of[leaving]
        if lists.due[i, slot] != FREE or market.products.spare[leaving] <= 0:
            continue
        if other != supplier and not (has_room and market.suppliers.spare[other] > 0):
            continue
        # It would only take the place of another of the campaign's entries.
        if target.member[leaving] and slot < target.max_rank:
            continue
        loss = value * (1 / max(worth - value, _LEAST_WORTH) + market.money_prices[leaving])
        if loss < least and fits(rules, held, product, leaving):
            least, best = loss, slot
    return least, best


@leaf_kernel
def _replace(
    lists: RankedLists, market: Market, offers: Offers, i: int, slot: int, offer: int
) -> None:
    if slot < lists.length[i]:
        _count(market, lists.items[i, slot], lists.units[i, slot], -1)
    else:
        lists.length[i] += 1
    lists.items[i, slot], lists.due[i, slot] = offers.products[offer], FREE
    lists.values[i, slot] = offers.values[offers.row[i], offer]
    lists.units[i, slot] = offers.units[offers.row[i], offer]
    _count(market, lists.items[i, slot], lists.units[i, slot], 1)


@leaf_kernel
def _count(market: Market, product: int, units: float, sign: int) -> None:
    market.added[product] += sign * units
    market.products.room[product] -= sign
    market.products.spare[product] += sign
    market.suppliers.room[market.supplier_of[product]] -= sign
    market.suppliers.spare[market.supplier_of[product]] += sign
