"""The lists while an algorithm builds them."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.jit import kernel
from fairalloc.allocation.problem import Allocation, Problem, from_pairs


class Lists(NamedTuple):
    """Reseller i holds ``items[i, :length[i]]``, worth ``total[i]``."""

    items: np.ndarray
    length: np.ndarray
    total: np.ndarray
    exposure: np.ndarray


def empty_lists(problem: Problem) -> Lists:
    """Return lists with room for the longest that `problem` allows."""
    resellers, products = problem.utility.shape
    return Lists(
        np.zeros((resellers, max(1, problem.limits.max_products.max())), np.int32),
        np.zeros(resellers, np.int64),
        np.zeros(resellers),
        np.zeros(products, np.int64),
    )


def pairs_of(lists: Lists) -> tuple[np.ndarray, np.ndarray]:
    """Return the resellers and products of the held pairs, in the order of the lists."""
    resellers, slots = np.nonzero(np.arange(lists.length.max()) < lists.length[:, None])
    return resellers, lists.items[resellers, slots].astype(np.int64)


def to_allocation(lists: Lists) -> Allocation:
    """Freeze finished lists."""
    return from_pairs(*pairs_of(lists))


@kernel
def holds(lists: Lists, reseller: int, product: int) -> bool:
    found = False
    for slot in range(lists.length[reseller]):
        found |= lists.items[reseller, slot] == product
    return found


@kernel
def add(utility: np.ndarray, lists: Lists, reseller: int, product: int) -> None:
    lists.items[reseller, lists.length[reseller]] = product
    lists.length[reseller] += 1
    lists.total[reseller] += utility[reseller, product]
    lists.exposure[product] += 1


@kernel
def remove(utility: np.ndarray, lists: Lists, reseller: int, product: int) -> None:
    # Summed afresh: subtracting a large utility would wipe out the small ones.
    kept, total = 0, 0.0
    for slot in range(lists.length[reseller]):
        item = lists.items[reseller, slot]
        if item != product:
            lists.items[reseller, kept] = item
            total += utility[reseller, item]
            kept += 1
    lists.length[reseller] = kept
    lists.total[reseller] = total
    lists.exposure[product] -= 1
