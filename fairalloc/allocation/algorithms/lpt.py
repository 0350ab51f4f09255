"""Longest processing time first, as in the paper's Appendix E. It ignores list lengths."""

import heapq

import numpy as np

from fairalloc.allocation.jit import kernel
from fairalloc.allocation.problem import Allocation, Problem, from_pairs


def lpt(problem: Problem) -> Allocation:
    """Give each product, most valuable first, to the poorest: one more than its floor."""
    limits = problem.limits
    order = np.argsort(-problem.utility.sum(axis=0, dtype=np.float64), kind="stable")
    copies = np.minimum(limits.min_resellers + 1, limits.max_resellers)[order]
    return from_pairs(_serve_poorest(problem.utility, order, copies), np.repeat(order, copies))


@kernel
def _serve_poorest(utility: np.ndarray, order: np.ndarray, copies: np.ndarray) -> np.ndarray:
    takers, given = np.empty(copies.sum(), np.int64), 0
    queue = [(0.0, i) for i in range(len(utility))]
    for k in range(len(order)):
        for total, i in [heapq.heappop(queue) for _ in range(copies[k])]:
            heapq.heappush(queue, (total + utility[i, order[k]], i))
            takers[given] = i
            given += 1
    return takers
