"""SeAl, the paper's Algorithm 2: in each round the poorest reseller picks first."""

import numpy as np

from fairalloc.allocation.algorithms.picking import take_turns
from fairalloc.allocation.algorithms.replacement import replace_greedily
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.search.lists import Lists, starting_lists, to_allocation
from fairalloc.allocation.search.repair import repair


def seal(problem: Problem) -> Allocation:
    """Fill the lists to their minimum, mend the floors, then fill them to their maximum."""
    return to_allocation(seal_lists(problem))


def seal_lists(problem: Problem) -> Lists:
    """Return SeAl's answer as lists that can be worked on further."""
    utility, limits, rules = problem.utility, problem.limits, problem.rules
    lists = starting_lists(problem)
    _play_rounds(problem, lists, limits.min_products)
    replace_greedily(utility, limits, rules, lists)
    _play_rounds(problem, lists, limits.max_products)
    replace_greedily(utility, limits, rules, lists)
    repair(problem, lists)
    return lists


def _play_rounds(problem: Problem, lists: Lists, target: np.ndarray) -> None:
    for _ in range((target - lists.length).max()):
        poorest_first = np.argsort(lists.total, kind="stable")
        turns = poorest_first[(lists.length < target)[poorest_first]]
        take_turns(problem, problem.limits, lists, turns)
