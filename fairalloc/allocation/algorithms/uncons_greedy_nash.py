"""GreedyNash without bounds on list length, as in the paper's Appendix E."""

from dataclasses import replace

import numpy as np

from fairalloc.allocation.algorithms.greedy_nash import greedy_nash
from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.problem import Allocation, Problem


def uncons_greedy_nash(problem: Problem) -> Allocation:
    """Hand out one more copy of each product than its floor, to lists of any length."""
    _, _, floors, ceilings = problem.limits
    nothing = np.zeros(len(problem.utility), np.int64)
    limits = Limits(nothing, nothing + len(floors), floors, np.minimum(floors + 1, ceilings))
    return greedy_nash(replace(problem, limits=limits))
