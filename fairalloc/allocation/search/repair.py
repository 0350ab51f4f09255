"""Bring products and suppliers within their bounds by swaps that keep the rules.

This is a maximum flow, found by pushing along shortest augmenting paths. A product's *level* is
how many swaps lie between it and some slack: a product and supplier above their floors, or a free
slot, when exposure must rise, and the reverse when it must fall. Each swap hands a fault on to a
lower level. When no fault has a level, the products without one form a minimum cut: no lists could
give them more (or less), so the bounds can't be met.

With stock or several caps the problem is no flow. The same search then still keeps every rule, but
where it fails, that proves nothing.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import UNLIMITED, one_supplier
from fairalloc.allocation.constraints.rules import NOTHING
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists, fill_round_robin, pairs_of
from fairalloc.allocation.search.longest import refill_short_lists
from fairalloc.allocation.search.swaps import Balance, find_swaps, make_swaps

# How many resellers' swaps are weighed: for one product, for all, and at least for each fault.
_MOST_ASKED, _ASKED_IN_ALL, _LEAST_ASKED = 1_500, 150_000, 4
_PARTNERS = 16
# Where the problem is no flow, the search ends after so many rounds without progress.
_PATIENCE = 4
# How often a product whose stock keeps it below its floor sheds half of its expected sales.
_STOCK_RETRIES = 4


class InfeasibleCut(NamedTuple):
    """Products and suppliers whose exposure, taken together, can't rise (or fall) as it must.

    Unless it is `proven`, other lists might manage it.
    """

    rising: bool
    products: np.ndarray
    suppliers: np.ndarray
    proven: bool


def repair(
    problem: Problem, lists: Lists, other_utility: np.ndarray | None = None
) -> list[InfeasibleCut]:
    """Fill `lists` to their minimum, and mend their exposure. Return what can't be mended.

    Ceilings and stock go before floors, and swaps that lose the least utility come first. The
    lists' exposure may count other resellers' entries, whose worth by product without the lift is
    `other_utility`.
    """
    limits, rules = problem.limits, problem.rules
    everyone = np.full(len(lists.exposure), UNLIMITED)
    fill_round_robin(rules, lists, limits.min_products, *limits.exposure, everyone)
    refill_short_lists(rules, lists, limits.min_products)
    utility = (
        np.zeros(len(lists.exposure)) if other_utility is None else other_utility.astype(float)
    )
    stocked = problem.utility is not None and problem.max_utility is not None
    if stocked:
        held = pairs_of(lists)
        utility += np.bincount(
            held[1], problem.utility[held] / problem.lift_of(*held), len(utility)
        )
    balance = _balance(problem, lists.exposure, utility if stocked else None)
    over, short = (_push(problem, lists, balance, rising) for rising in (False, True))
    for _ in range(_STOCK_RETRIES * stocked):
        if short is None or over is not None:
            break
        # Many small entries may fit where a few large ones have used the stock up.
        crowded = (lists.exposure < limits.min_resellers) & (utility > balance.max_utility / 4)
        if not crowded.any():
            break
        halved = np.where(crowded, utility / 2, balance.max_utility)
        _push(problem, lists, balance._replace(max_utility=halved), False)
        over, short = (_push(problem, lists, balance, rising) for rising in (False, True))
    return [cut for cut in (over, short) if cut is not None]


def violations(
    problem: Problem, exposure: np.ndarray, utility: np.ndarray | None = None
) -> list[InfeasibleCut]:
    """Return what is outside its bounds or its stock, given the unlifted `utility` by product."""
    balance, found = _balance(problem, exposure, utility), []
    for rising in False, True:
        slack = _slack(problem, exposure, balance, rising)
        if slack.total_faults:
            suppliers = slack.supplier_faults > 0
            products = (slack.faults > 0) | (slack.room & suppliers[balance.suppliers.of_product])
            found.append(InfeasibleCut(rising, products, suppliers, False))
    return found


def can_help(problem: Problem, lists: Lists, cut: InfeasibleCut) -> np.ndarray:
    """Tell for each reseller whether one swap of its own would ease `cut`."""
    given = problem.limits, problem.rules, lists, cut.rising
    swaps = find_swaps(*given, ~cut.products, cut.products * UNLIMITED, 0, 1, 1)
    return np.bincount(swaps[:, 0], minlength=len(lists.length)) > 0


class _Slack(NamedTuple):
    """How far each product and supplier must move in one direction; negative if it may go back.

    `room` marks the products that can move on before they meet their other bound, and `absorbs`
    those that are past it, so that a move back does not count for their supplier.
    """

    faults: np.ndarray
    supplier_faults: np.ndarray
    room: np.ndarray
    absorbs: np.ndarray

    @property
    def total_faults(self) -> int:
        return int(self.faults.clip(0).sum() + self.supplier_faults.clip(0).sum())


def _balance(problem: Problem, exposure: np.ndarray, utility: np.ndarray | None) -> Balance:
    suppliers = problem.suppliers or one_supplier(len(exposure))
    entries = suppliers.total(problem.limits.exposure.clip(exposure))
    if utility is None or problem.max_utility is None:
        return Balance(suppliers, entries, np.zeros(len(exposure)), np.full(len(exposure), np.inf))
    return Balance(suppliers, entries, utility, problem.max_utility)


def _slack(problem: Problem, exposure: np.ndarray, balance: Balance, rising: bool) -> _Slack:
    (floors, ceilings), suppliers = problem.limits.exposure, balance.suppliers
    if rising:
        short = suppliers.min_entries - balance.entries
        return _Slack(floors - exposure, short, exposure < ceilings, exposure > ceilings)
    in_stock = balance.utility <= balance.max_utility
    faults = np.where(in_stock, exposure - ceilings, np.maximum(exposure - ceilings, 1))
    excess = balance.entries - suppliers.max_entries
    return _Slack(faults, excess, exposure > floors, (exposure < floors) & in_stock)


def _push(problem: Problem, lists: Lists, balance: Balance, rising: bool) -> InfeasibleCut | None:
    """Raise what is below its floor, or lower what is above its ceiling or its stock."""
    given, of_product = (problem.limits, problem.rules, lists, rising), balance.suppliers.of_product
    stocked = bool(np.isfinite(balance.max_utility).any())
    is_flow, rng = not stocked and len(problem.rules.caps) <= 1, np.random.default_rng(0)
    least, stalled = np.inf, 0

    def partners(slack: _Slack, movable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        suppliers = (slack.supplier_faults < 0) | (
            balance.suppliers.total(movable & slack.room) > 0
        )
        return movable | slack.absorbs | ((slack.faults < 0) & suppliers[of_product]), suppliers

    def in_stock(swaps: np.ndarray) -> np.ndarray:
        left = np.append(balance.max_utility - balance.utility, np.inf)
        return _values(problem, swaps)[1][:, 1] <= left[swaps[:, 2]]

    while (slack := _slack(problem, lists.exposure, balance, rising)).total_faults:
        faulty = slack.faults > 0, slack.supplier_faults > 0
        remaining = slack.total_faults + (balance.utility - balance.max_utility).clip(0).sum()
        least, stalled = min(least, remaining), 0 if remaining < least else stalled + 1
        if not is_flow and stalled == _PATIENCE:
            return InfeasibleCut(rising, *faulty, False)

        # levels[k] marks the products that k swaps or fewer can move.
        levels = [np.zeros(len(of_product), bool)]
        near, near_suppliers = partners(slack, levels[0])
        while (faulty[0] & ~near).any() or (faulty[1] & ~near_suppliers).any():
            # Stock rules out some swaps, so more of them are looked at.
            width, start = _PARTNERS if stocked else 1, int(rng.integers(2**31))
            asked = ~near * np.where(faulty[0] & stocked, _MOST_ASKED, width)
            swaps = find_swaps(*given, near, asked, start, 1 if rising else width, UNLIMITED)
            if stocked:
                swaps = swaps[in_stock(swaps)]
            if not len(swaps):
                break
            levels.append(levels[-1].copy())
            levels[-1][swaps[:, 2 if rising else 1]] = True
            near, near_suppliers = partners(slack, levels[-1])
        if not ((faulty[0] & near).any() or (faulty[1] & near_suppliers).any()):
            if is_flow:
                return InfeasibleCut(rising, ~near, ~near_suppliers, True)
            return InfeasibleCut(rising, *faulty, False)

        if problem.utility is not None:
            held = pairs_of(lists)
            lists.total[:] = np.bincount(held[0], problem.utility[held], len(lists.total))
        for movable, lower in zip(levels[:0:-1], levels[-2::-1], strict=True):
            slack = _slack(problem, lists.exposure, balance, rising)
            marks = lower, balance.suppliers.total(lower & slack.room) > 0
            # A supplier's fault waits for the lowest level among its products.
            due = slack._replace(supplier_faults=slack.supplier_faults * ~marks[1])
            wanted = _resellers_to_ask(problem, balance, due, movable & ~lower)
            near, near_suppliers = partners(slack, lower)
            # No reseller can take all that are wanted, so the offers are spread over them.
            each = _PARTNERS + 2 * int(wanted.sum()) // len(lists.length)
            swaps = find_swaps(*given, near, wanted, int(rng.integers(2**31)), _PARTNERS, each)
            values, used = _values(problem, swaps)
            costs = _costs(lists, balance, swaps, values, used, slack.faults * rising)
            order = np.argsort(costs, kind="stable")
            make_swaps(*given[:3], balance, rising, *marks, swaps[order], used[order])
    return None


def _resellers_to_ask(
    problem: Problem, balance: Balance, slack: _Slack, products: np.ndarray
) -> np.ndarray:
    """Return for each of `products` from how many resellers to collect swaps, or else 0."""
    suppliers, able = balance.suppliers, products & slack.room
    shares = -(-slack.supplier_faults.clip(0) // suppliers.total(able).clip(1))
    faults = np.maximum(slack.faults * products, shares[suppliers.of_product] * able).clip(0)
    weighed = min(_MOST_ASKED, _ASKED_IN_ALL // max(1, int(np.count_nonzero(faults))))
    wanted = np.maximum(
        _LEAST_ASKED * faults, (faults > 0) * weighed * (problem.utility is not None)
    )
    return np.where(products & (balance.utility > balance.max_utility), _MOST_ASKED, wanted)


def _values(problem: Problem, swaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the utility of each swap's leaving and entering product, with and without the lift."""
    values, lift = np.zeros((len(swaps), 2)), np.ones((len(swaps), 2))
    if problem.utility is not None:
        for side, products in enumerate(swaps.T[1:]):
            values[:, side] = problem.utility[swaps[:, 0], products.clip(0)] * (products != NOTHING)
            lift[:, side] = problem.lift_of(swaps[:, 0], products.clip(0))
    return values, values / lift


def _costs(
    lists: Lists,
    balance: Balance,
    swaps: np.ndarray,
    values: np.ndarray,
    used: np.ndarray,
    missing: np.ndarray,
) -> np.ndarray:
    """Return the log utility that each swap loses, or would lose to free all stock in excess.

    An entry comes last if it leaves too little stock for the others that its floor is `missing`.
    """
    total, (lost, won) = lists.total[swaps[:, 0]] + 1e-300, values.T
    losses = np.log(total) - np.log(np.maximum(total - lost, 1e-300) + won)
    excess = np.append(balance.utility - balance.max_utility, 0).clip(0)[swaps[:, 1]]
    repeats = np.maximum(excess / np.maximum(used[:, 0], 1e-30), 1)
    costs = np.where(excess > 0, np.maximum(losses, 1e-4) * repeats, losses)
    left = (balance.max_utility - balance.utility).clip(1e-30) / missing.clip(1)
    share = used[:, 1] / np.append(left, np.inf)[swaps[:, 2]]
    return np.where(share > 1, costs.max(initial=0) + share, costs)
