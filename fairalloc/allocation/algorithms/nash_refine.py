"""Near-optimal Nash welfare: start from SeAl's lists and let the resellers trade."""

import numpy as np

from fairalloc.allocation.algorithms.seal import seal_lists
from fairalloc.allocation.lists import Lists, pairs_of, remove, to_allocation
from fairalloc.allocation.market.scaling import as_float32
from fairalloc.allocation.market.trade import trade
from fairalloc.allocation.metrics import nash_rank, reseller_utilities
from fairalloc.allocation.picking import take_turns
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.repair import repair


def nash_refine(problem: Problem) -> Allocation:
    """Return the market's allocation, or SeAl's where that is better."""
    return refine_with_prices(problem)[0]


def refine_with_prices(problem: Problem) -> tuple[Allocation, np.ndarray]:
    """Return `nash_refine`'s allocation and the market's prices."""
    utility, limits = problem.utility, problem.limits
    lists = seal_lists(problem)
    start = to_allocation(lists)
    scaled, _ = as_float32(utility)
    prices = trade(scaled, limits, lists, problem.effort, problem.seed)
    _enforce_ceilings(problem, lists)
    repair(utility, limits, lists)
    while (turns := np.flatnonzero(lists.length < limits.max_products)).size:
        before = lists.length.sum()
        take_turns(utility, limits, lists, turns)
        if lists.length.sum() == before:
            break
    candidates = to_allocation(lists), start
    return max(candidates, key=lambda one: nash_rank(reseller_utilities(utility, one))), prices


def _enforce_ceilings(problem: Problem, lists: Lists) -> None:
    """Take each product that is above its ceiling from the lists that need it least."""
    resellers, products = pairs_of(lists)
    values = problem.utility[resellers, products].astype(np.float64)
    shares = values / np.maximum(np.bincount(resellers, values)[resellers], 1e-300)
    excess = lists.exposure - problem.limits.max_resellers
    for product in np.flatnonzero(excess > 0).tolist():
        pairs = np.flatnonzero(products == product)
        for pair in pairs[np.argsort(shares[pairs], kind="stable")[: excess[product]]]:
            remove(problem.utility, lists, resellers[pair], product)
