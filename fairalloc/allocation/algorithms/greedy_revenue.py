"""GreedyRevenue: always take the best remaining pair that the bounds allow."""

import heapq

import numpy as np

from fairalloc.allocation.algorithms.replacement import replace_greedily
from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.jit import inner_kernel, kernel
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.search.lists import Lists, add, holds, starting_lists, to_allocation
from fairalloc.allocation.search.repair import repair

_SHORTLIST = 48


def greedy_revenue(problem: Problem) -> Allocation:
    """Take pairs by falling utility, keeping back the slots that the minimums still need."""
    lists = starting_lists(problem)
    _take_pairs(problem.utility, problem.limits, lists)
    replace_greedily(problem.utility, problem.limits, problem.rules, lists)
    repair(problem, lists)
    return to_allocation(lists)


@inner_kernel
def _shortlist(
    row: np.ndarray, caps: np.ndarray, lists: Lists, reseller: int, best: np.ndarray
) -> None:
    """Fill `best` with the best unheld products below `caps`, best first, then with -1."""
    best[:] = -1
    exposure, threshold = lists.exposure, -1.0
    for j in range(len(row)):
        if row[j] > threshold and exposure[j] < caps[j] and not holds(lists, reseller, j):
            place = len(best) - 1
            while place > 0 and (best[place - 1] < 0 or row[best[place - 1]] < row[j]):
                best[place] = best[place - 1]
                place -= 1
            best[place] = j
            if best[-1] >= 0:
                threshold = row[best[-1]]


@kernel
def _take_pairs(utility: np.ndarray, limits: Limits, lists: Lists) -> None:
    """What is allowed only shrinks, so stale entries of the queue can wait until they surface."""
    min_products, max_products, min_resellers, max_resellers = limits
    length, exposure = lists.length, lists.exposure
    above_floors = max_products.sum() - min_resellers.sum()
    above_lengths = max_resellers.sum() - min_products.sum()
    shortlists = np.full((len(utility), _SHORTLIST), -1, np.int32)
    cursor = np.full(len(utility), _SHORTLIST)
    queue: list[tuple] = [(-np.inf, i, -1) for i in range(len(utility))]
    while queue:
        _, i, j = heapq.heappop(queue)
        caps = max_resellers if above_floors > 0 else min_resellers
        if length[i] >= (max_products[i] if above_lengths > 0 else min_products[i]):
            continue
        if j >= 0 and exposure[j] < caps[j]:
            above_floors -= exposure[j] >= min_resellers[j]
            above_lengths -= length[i] >= min_products[i]
            add(utility, lists, i, j)
        if cursor[i] == _SHORTLIST:
            _shortlist(utility[i], caps, lists, i, shortlists[i])
            cursor[i] = 0
        j = shortlists[i, cursor[i]]
        cursor[i] += 1
        if j >= 0:
            heapq.heappush(queue, (-np.float64(utility[i, j]), i, np.int64(j)))
