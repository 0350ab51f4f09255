"""GreedyNash, the paper's Algorithm 1: each product goes where it raises welfare most."""

import heapq

import numpy as np

from fairalloc.allocation.algorithms.picking import take_turns
from fairalloc.allocation.algorithms.replacement import replace_greedily
from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.search.lists import Lists, add, may_take, starting_lists, to_allocation
from fairalloc.allocation.search.repair import repair

_TILE = 32


def greedy_nash(problem: Problem) -> Allocation:
    """Give everyone a favourite, hand out the floors, fill the lists, then hand out the rest."""
    utility, limits, rules = problem.utility, problem.limits, problem.rules
    lists = starting_lists(problem)
    take_turns(problem, limits, lists, np.flatnonzero(limits.max_products > lists.length))
    hand_out(utility, rules, lists, limits.min_products, limits.min_resellers)
    missing = np.maximum(limits.min_products - lists.length, 0)
    # Products still below their floor get no precedence here: replacement sees to them.
    no_floors = limits._replace(min_resellers=np.zeros_like(limits.min_resellers))
    take_turns(problem, no_floors, lists, np.repeat(np.arange(len(missing)), missing))
    replace_greedily(utility, limits, rules, lists)
    # Only floors that need more slots than the shortest lists have are still open.
    hand_out(utility, rules, lists, limits.max_products, limits.min_resellers)
    hand_out(utility, rules, lists, limits.max_products, limits.max_resellers)
    replace_greedily(utility, limits, rules, lists)
    repair(problem, lists)
    return to_allocation(lists)


@kernel
def hand_out(
    utility: np.ndarray, rules: RuleArrays, lists: Lists, lengths: np.ndarray, copies: np.ndarray
) -> None:
    """Bring each product in turn up to `copies`, among the lists shorter than `lengths`.

    One copy changes no other reseller's gain, so a product's takers are chosen in one scan.
    """
    resellers, products = utility.shape
    takers = np.empty(resellers, np.int64)
    tile = np.empty((_TILE, resellers), utility.dtype)
    for first in range(0, products, _TILE):
        last, count = min(first + _TILE, products), 0
        for i in range(resellers):
            if lists.length[i] < lengths[i]:
                takers[count] = i
                count += 1
        wanted = [j for j in range(first, last) if lists.exposure[j] < copies[j]]
        for k in range(count):
            for j in wanted:
                tile[j - first, k] = utility[takers[k], j]
        for j in wanted:
            # A heap of the best so far: rescuing a reseller from zero, then gain, then low index.
            best = [(-1, 0.0, 0) for _ in range(min(copies[j] - lists.exposure[j], count + 1))]
            for k in range(count):
                i, value = takers[k], float(tile[j - first, k])
                if lists.total[i] > 0:
                    bid = (0, value / lists.total[i], -i)
                else:
                    bid = (int(value > 0), value, -i)
                wins = bid > best[0] and lists.length[i] < lengths[i]
                if wins and may_take(rules, lists, i, j, NOTHING):
                    heapq.heapreplace(best, bid)
            for standing, _, negated in best:
                if standing >= 0:
                    add(utility, lists, -negated, j)
