"""Change one entry of every list at once, at the exact optimum, by a minimum-cost flow.

Prices settle badly where each entry is most of its list and each product has one or two copies. And
a reseller who earns nothing may need a long chain of swaps, none of which pays alone. With the rest
of every list fixed, choosing one entry for each is an assignment problem, which is exact.
"""

import numpy as np

from fairalloc.allocation.blocks import as_float32, blocks
from fairalloc.allocation.constraints.bounds import Range, one_supplier
from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays, hide_full_groups
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.market.params import PARAMS
from fairalloc.allocation.market.prices import Prices, money_prices
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists

# A worthless list's logarithm: so low that earners count before welfare.
_WORTHLESS = -1e4
_COST_UNIT = 1e-6
# Up to so many pairs, every product is a candidate.
_ALL_PAIRS = 100_000


def reassign(problem: Problem, lists: Lists, prices: Prices, rng: np.random.Generator) -> Lists:
    """Return the best lists that differ from `lists` in one random slot each, within their bounds.

    Products with limited stock stay where they are, or leave.
    """
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow  # slow to load

    limits, (size, products) = problem.limits, problem.utility.shape
    suppliers, pins = (
        problem.suppliers or one_supplier(products),
        np.diff(problem.rules.pinned.starts),
    )
    movers = np.flatnonzero(pins < limits.max_products)
    rest = Lists(*(one.copy() for one in lists))
    own = np.full(size, NOTHING)
    for i in movers[
        (lists.length == limits.max_products)[movers] | (rng.random(len(movers)) < 0.5)
    ]:
        if rest.length[i] > pins[i]:
            slot, rest.length[i] = rng.integers(pins[i], rest.length[i]), rest.length[i] - 1
            own[i], rest.items[i, slot] = rest.items[i, slot], rest.items[i, rest.length[i]]
            rest.exposure[own[i]] -= 1
    resellers, entering, gains = _candidates(problem, rest, own, movers, prices)

    def free(before: np.ndarray, fixed: np.ndarray, bounds: Range) -> np.ndarray:
        """Return how many entries must and may be added. A bound that is broken gets no worse."""
        low, high = np.minimum(bounds.floors, before), np.maximum(bounds.ceilings, before)
        return np.clip([low - fixed, high - fixed], 0, size)

    low, high = free(lists.exposure, rest.exposure, limits.exposure)
    totals = suppliers.total(lists.exposure), suppliers.total(rest.exposure)
    supplier_low, supplier_high = free(*totals, suppliers.entries)
    # The nodes are the resellers, the products, the suppliers and a sink. Lower bounds are demands.
    first, sink = size + products, size + products + len(supplier_low)
    arcs = [
        (resellers, np.where(entering == NOTHING, sink, size + entering), 1, -gains / _COST_UNIT),
        (np.arange(size, first), first + suppliers.of_product, high - low, 0),
        (np.arange(first, sink), sink, supplier_high - supplier_low, 0),
    ]
    flow = SimpleMinCostFlow()
    for columns in arcs:
        flow.add_arcs_with_capacity_and_unit_cost(
            *(one.astype(np.int64) for one in np.broadcast_arrays(*columns))
        )
    supplies = np.bincount(movers, minlength=size), -low, suppliers.total(low) - supplier_low
    flow.set_nodes_supplies(
        np.arange(sink + 1), np.concatenate([*supplies, [supplier_low.sum() - len(movers)]])
    )
    if flow.solve() != flow.OPTIMAL:  # the costs would overflow, as the present lists are feasible
        return lists
    chosen = (flow.flows(np.arange(len(gains), dtype=np.int32)) > 0) & (entering != NOTHING)
    rest.items[resellers[chosen], rest.length[resellers[chosen]]] = entering[chosen]
    rest.length[resellers[chosen]] += 1
    np.add.at(rest.exposure, entering[chosen], 1)
    return rest


def _candidates(
    problem: Problem, rest: Lists, own: np.ndarray, movers: np.ndarray, prices: Prices
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return resellers, what each may add to the `rest` of its list, and the log score it gains."""
    rules, products = problem.rules, problem.utility.shape[1]
    scaled, units = as_float32(problem.utility)
    count = min(products, max(PARAMS.flow_candidates, _ALL_PAIRS // len(own)))
    money = money_prices(prices._replace(stock=np.zeros(products)), problem.score)
    found = []
    for some, rows in blocks(scaled, rules, movers):
        # The last column stands for adding nothing.
        values, lines = np.pad(rows.astype(np.float64), ((0, 0), (0, 1))), np.arange(len(some))
        at, slot = np.nonzero(np.arange(rest.items.shape[1]) < rest.length[some, None])
        held = rest.items[some[at], slot]
        worth = values.clip(0) + np.bincount(at, values[at, held], len(some))[:, None]
        gains = np.log(worth, out=np.full(worth.shape, _WORTHLESS), where=worth > 0)
        gains[:, :-1] += np.minimum(money * values[:, :-1] * units[some, None], -_WORTHLESS / 10)
        if problem.previous is not None:
            previous = problem.previous.take(some)
            gains[previous.resellers, previous.products] += np.log1p(problem.min_gain)
        closed = values < 0
        closed[at, held], closed[:, -1] = (
            True,
            rest.length[some] < problem.limits.min_products[some],
        )
        if problem.max_utility is not None:
            closed[:, :-1] |= np.isfinite(problem.max_utility)
        closed[:, :-1] |= ~_within_caps(rules, rest, some)
        ratings = np.where(closed, -np.inf, gains + np.append(prices.product + prices.supplier, 0))
        ratings[lines, own[some]] = np.inf
        best = np.argpartition(-ratings, count, axis=1)[:, : count + 1]
        line, column = np.nonzero(np.take_along_axis(ratings, best, 1) > -np.inf)
        product = best[line, column]
        gain = gains[line, product] - gains[lines, own[some]][line]
        # A tie changes nothing.
        gain -= 2 * _COST_UNIT * (product != own[some[line]] % (products + 1))
        found.append((some[line], np.where(product == products, NOTHING, product), gain))
    resellers, entering, gains = map(np.concatenate, zip(*found, strict=True))
    return resellers, entering, gains


@kernel
def _within_caps(rules: RuleArrays, lists: Lists, resellers: np.ndarray) -> np.ndarray:
    """Mark for each of `resellers` the products whose groups still have room on its list."""
    marks = np.ones((len(resellers), rules.groups.shape[1]), np.bool_)
    for at, i in enumerate(resellers):
        hide_full_groups(rules, lists.items[i, : lists.length[i]], marks[at])
    return marks
