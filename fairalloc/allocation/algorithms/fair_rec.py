"""FairRec (Patro et al. 2020). It may miss floors, and it ignores ceilings."""

import numpy as np

from fairalloc.allocation.algorithms.picking import (
    AvailableProducts,
    available_products,
    pick,
    take_turns,
)
from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import RuleArrays
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.search.lists import Lists, starting_lists, to_allocation


def fair_rec(problem: Problem) -> Allocation:
    """Pick the floors' copies in turns, then fill each list with its favourites."""
    utility, limits = problem.utility, problem.limits
    lists = starting_lists(problem)
    copies = limits._replace(max_resellers=limits.min_resellers)
    _pick_floors(utility, copies, problem.rules, lists, available_products(utility, copies, lists))
    nothing = np.zeros_like(limits.min_resellers)
    free = limits._replace(min_resellers=nothing, max_resellers=nothing + len(utility))
    turns = np.repeat(np.arange(len(utility)), limits.max_products - lists.length)
    take_turns(problem, free, lists, turns)
    return to_allocation(lists)


@kernel
def _pick_floors(
    utility: np.ndarray,
    limits: Limits,
    rules: RuleArrays,
    lists: Lists,
    available: AvailableProducts,
) -> None:
    for position in range(limits.max_products.max()):
        for i in range(len(utility)):
            if position < limits.max_products[i] and not pick(
                utility, limits, rules, lists, available, i
            ):
                return
