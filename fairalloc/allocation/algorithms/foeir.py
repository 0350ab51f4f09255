"""FOEIR (Singh and Joachims 2018) as the paper adapts it: equal exposure for two random groups."""

import numpy as np

from fairalloc.allocation.algorithms.rev_max import rev_max
from fairalloc.allocation.problem import Allocation, Problem


def foeir(problem: Problem) -> Allocation:
    """Maximise revenue within the bounds, with equal mean exposure in both groups.

    With equal attention for every slot, and lists as full as they can be, the linear programme
    is a flow. Rounding the groups' totals to whole numbers makes its optimum an allocation.
    """
    limits, products = problem.limits, problem.utility.shape[1]
    if products == 1:
        return rev_max(problem)
    groups = split_products(products, problem.seed)
    sizes = np.bincount(groups)
    reachable = (np.bincount(groups, limits.max_resellers) / sizes).min() * products
    slots = min(limits.max_products.sum(), round(reachable))
    slots = max(slots, limits.min_products.sum(), limits.min_resellers.sum())
    first = round(slots * sizes[0] / products)
    return rev_max(problem, groups, np.array([first, slots - first]))


def split_products(products: int, seed: int) -> np.ndarray:
    """Return 0 for a random half of the products, and 1 for the others."""
    return np.random.default_rng(seed).permutation(products) % 2
