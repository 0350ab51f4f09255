"""The lists while an algorithm builds them."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import (
    NOTHING,
    PairSet,
    RuleArrays,
    fits,
    is_open,
    products_of,
)
from fairalloc.allocation.jit import inner_kernel, kernel, leaf_kernel
from fairalloc.allocation.problem import Allocation, Problem, from_pairs


class Lists(NamedTuple):
    """Reseller i holds ``items[i, :length[i]]``, its pins first.

    `total` is what each list is worth. `add` and `remove` keep it, and `swap` doesn't.
    """

    items: np.ndarray
    length: np.ndarray
    total: np.ndarray
    exposure: np.ndarray


def pinned_lists(limits: Limits, rules: RuleArrays, then: PairSet | None = None) -> Lists:
    """Return lists that hold the pins, and as many of `then` as the rules and lengths allow."""
    if (limits.min_products > limits.max_products).any():
        # Kernels check no index, and would write past the end of such a list.
        raise ValueError("a list's minimum length is above its maximum")
    resellers = len(limits.max_products)
    lists = Lists(
        np.zeros((resellers, max(1, limits.max_products.max())), np.int32),
        np.zeros(resellers, np.int64),
        np.zeros(resellers),
        np.zeros(len(limits.min_resellers), np.int64),
    )
    for pairs in rules.pinned, then:
        if pairs is not None and len(pairs.products):
            _extend(lists, limits.max_products, rules, pairs)
    return lists


def starting_lists(problem: Problem) -> Lists:
    """Return lists that hold only the pins, with their worth."""
    lists = pinned_lists(problem.limits, problem.rules)
    resellers, products = pairs_of(lists)
    np.add.at(lists.total, resellers, problem.utility[resellers, products])
    return lists


def pairs_of(lists: Lists) -> tuple[np.ndarray, np.ndarray]:
    """Return the resellers and products of the held pairs, in the order of the lists."""
    resellers, slots = np.nonzero(np.arange(lists.length.max()) < lists.length[:, None])
    return resellers, lists.items[resellers, slots].astype(np.int64)


def to_allocation(lists: Lists) -> Allocation:
    """Freeze finished lists."""
    return from_pairs(*pairs_of(lists))


def fill_round_robin(
    rules: RuleArrays, lists: Lists, lengths: np.ndarray, *ceilings: np.ndarray
) -> None:
    """Fill each list to its length, or as far as the rules allow.

    Products are added in turn until their exposure reaches the first of `ceilings`, then the
    second, and so on.
    """
    # Neighbours are often alike, and would fill a category at once.
    order = np.random.default_rng(0).permutation(len(lists.exposure)).astype(np.int32)
    for ceiling in ceilings:
        ceiling = np.asarray(ceiling, np.int64)
        _fill(rules, lists, lengths, ceiling, order[(lists.exposure < ceiling)[order]])


@kernel
def _fill(
    rules: RuleArrays, lists: Lists, lengths: np.ndarray, ceilings: np.ndarray, queue: np.ndarray
) -> None:
    length, exposure = lists.length, lists.exposure
    at, full = 0, 0
    for i in range(len(lengths)):
        if 2 * full > len(queue):
            queue, at, full = queue[exposure[queue] < ceilings[queue]], 0, 0
        products = products_of(rules.allowed, i) if rules.restricted[i] else queue
        for _ in range(len(products)):
            if length[i] >= lengths[i]:
                break
            j, at = products[at % len(products)], at + 1
            if exposure[j] < ceilings[j] and may_take(rules, lists, i, j, NOTHING):
                swap(lists, i, NOTHING, j)
                full += exposure[j] == ceilings[j]


@kernel
def _extend(lists: Lists, longest: np.ndarray, rules: RuleArrays, pairs: PairSet) -> None:
    for i in range(len(longest)):
        for j in products_of(pairs, i):
            if lists.length[i] < longest[i] and may_take(rules, lists, i, j, NOTHING):
                swap(lists, i, NOTHING, j)


@leaf_kernel
def holds(lists: Lists, reseller: int, product: int) -> bool:
    found = False
    for slot in range(lists.length[reseller]):
        found |= lists.items[reseller, slot] == product
    return found


@inner_kernel
def unpinned(rules: RuleArrays, lists: Lists, reseller: int) -> np.ndarray:
    """Return the entries that the reseller may give up."""
    pins = rules.pinned.starts[reseller + 1] - rules.pinned.starts[reseller]
    return lists.items[reseller, pins : lists.length[reseller]]


@leaf_kernel
def may_take(rules: RuleArrays, lists: Lists, reseller: int, product: int, leaving: int) -> bool:
    """Tell whether the rules let the reseller list `product` in place of `leaving`."""
    held = lists.items[reseller, : lists.length[reseller]]
    return is_open(rules, reseller, product) and fits(rules, held, product, leaving)


@leaf_kernel
def swap(lists: Lists, reseller: int, leaving: int, entering: int) -> None:
    """Take one product off a list and put another at its end. Either may be `NOTHING`."""
    items, kept = lists.items[reseller], 0
    for slot in range(lists.length[reseller]):
        if items[slot] != leaving:
            items[kept] = items[slot]
            kept += 1
    if leaving != NOTHING:
        lists.exposure[leaving] -= 1
    if entering != NOTHING:
        items[kept] = entering
        lists.exposure[entering] += 1
    lists.length[reseller] = kept + (entering != NOTHING)


@leaf_kernel
def add(utility: np.ndarray, lists: Lists, reseller: int, product: int) -> None:
    swap(lists, reseller, NOTHING, product)
    lists.total[reseller] += utility[reseller, product]


@leaf_kernel
def remove(utility: np.ndarray, lists: Lists, reseller: int, product: int) -> None:
    swap(lists, reseller, product, NOTHING)
    # Summed afresh: subtracting a large utility would wipe out the small ones.
    lists.total[reseller] = 0
    for slot in range(lists.length[reseller]):
        lists.total[reseller] += utility[reseller, lists.items[reseller, slot]]
