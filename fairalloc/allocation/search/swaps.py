"""Find and make the swaps with which `repair` moves exposure from one product to another.

A swap is a row of reseller, leaving product and entering product, and either may be `NOTHING`. It
is made for the sake of one of the two, and the other is its *partner*.
"""

from typing import Any, NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits, SupplierLimits
from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays, fits, is_open, products_of
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.search.lists import Lists, holds, swap, unpinned


class Balance(NamedTuple):
    """What the lists use of the suppliers' bounds and of the stock.

    Attributes
    ----------
    entries
        For each supplier, its products' exposures added up, each first clipped to its own bounds.
    utility, max_utility
        For each product, what its entries are worth without the lift, and what its stock allows.
    """

    suppliers: SupplierLimits
    entries: np.ndarray
    utility: np.ndarray
    max_utility: np.ndarray


@kernel
def find_swaps(
    limits: Limits,
    rules: RuleArrays,
    lists: Lists,
    rising: bool,
    partners: np.ndarray,
    wanted: np.ndarray,
    start: int,
    most_partners: int,
    most_products: int,
) -> np.ndarray:
    """List swaps that raise (or lower) a product's exposure, from `wanted[j]` resellers for j.

    A reseller offers up to `most_partners` of the products marked in `partners` for one product,
    and offers to take up to `most_products`. Resellers are asked in turn, from `start` on.
    """
    wanted, left, size = wanted.copy(), np.count_nonzero(wanted), len(lists.length)
    queue, at = np.flatnonzero(wanted > 0 if rising else partners).astype(np.int32), start
    leavers, swaps = np.empty(lists.items.shape[1] + 1, np.int64), [(0, 0, 0) for _ in range(0)]
    for turn in range(size):
        if left == 0:
            break
        if rising and 2 * left < len(queue):
            queue = queue[wanted[queue] > 0]
        i = (start + turn) % size
        held = lists.items[i, : lists.length[i]]
        leavers[0], count = NOTHING, int(rising and len(held) < limits.max_products[i])
        for j in unpinned(rules, lists, i):
            leavers[count] = j
            count += partners[j] if rising else wanted[j] > 0
        entrants = products_of(rules.allowed, i) if rules.restricted[i] else queue
        product: Any
        taken = 0
        for step in range(len(entrants) if rising and count else count):
            first = len(swaps)
            if rising:
                product, at = np.int64(entrants[at % len(entrants)]), at + 1
                if wanted[product] > 0 and is_open(rules, i, product):
                    for leaving in leavers[:count]:
                        enough = len(swaps) - first == most_partners
                        if not enough and fits(rules, held, product, leaving):
                            swaps.append((i, leaving, product))
            else:
                product = leavers[step]
                if len(held) > limits.min_products[i]:
                    swaps.append((i, product, NOTHING))
                for _ in range(len(entrants)):
                    if len(swaps) - first == most_partners:
                        break
                    entering: Any = np.int64(entrants[at % len(entrants)])
                    at += 1
                    able = partners[entering] and is_open(rules, i, entering)
                    if able and fits(rules, held, entering, product):
                        swaps.append((i, product, entering))
            if len(swaps) > first:
                wanted[product] -= 1
                left -= wanted[product] == 0
                taken += 1
                if taken == most_products:
                    break
    table = np.empty((len(swaps), 3), np.int64)
    for k in range(len(swaps)):
        table[k, 0], table[k, 1], table[k, 2] = swaps[k]
    return table


@kernel
def make_swaps(
    limits: Limits,
    rules: RuleArrays,
    lists: Lists,
    balance: Balance,
    rising: bool,
    movable: np.ndarray,
    movable_suppliers: np.ndarray,
    swaps: np.ndarray,
    values: np.ndarray,
) -> int:
    """Make, in order, each of `swaps` that is still needed and allowed. Return how many.

    A partner may be pushed past its bound, or its supplier's, only if that is marked as movable,
    since a later swap can then bring it back. `values` has both products' unlifted utility.
    """
    suppliers, entries, utility, max_utility = balance
    floors, ceilings, exposure = limits.min_resellers, limits.max_resellers, lists.exposure
    bound, opposite, sign = (floors, ceilings, 1) if rising else (ceilings, floors, -1)
    supplier_bound, made = suppliers.min_entries if rising else suppliers.max_entries, 0
    for k in range(len(swaps)):
        i, leaving, entering = swaps[k, 0], swaps[k, 1], swaps[k, 2]
        j, partner = (entering, leaving) if rising else (leaving, entering)
        s = suppliers.of_product[j]
        needed = sign * (bound[j] - exposure[j]) > 0 or (not rising and utility[j] > max_utility[j])
        has_room = sign * (opposite[j] - exposure[j]) > 0 and not movable_suppliers[s]
        if not (needed or (has_room and sign * (supplier_bound[s] - entries[s]) > 0)):
            continue
        if partner != NOTHING and not movable[partner]:
            s = suppliers.of_product[partner]
            absorbs = sign * (exposure[partner] - opposite[partner]) > 0
            slack = movable_suppliers[s] or sign * (entries[s] - supplier_bound[s]) > 0
            if not (absorbs or (slack and sign * (exposure[partner] - bound[partner]) > 0)):
                continue
        held = lists.items[i, : lists.length[i]]
        if not (len(held) < limits.max_products[i] if leaving < 0 else holds(lists, i, leaving)):
            continue
        if entering == NOTHING:
            allowed = len(held) > limits.min_products[i]
        else:
            in_stock = utility[entering] + values[k, 1] <= max_utility[entering]
            allowed = in_stock and fits(rules, held, entering, leaving)
        if not allowed:
            continue
        if leaving != NOTHING:
            counted = floors[leaving] < exposure[leaving] <= ceilings[leaving]
            entries[suppliers.of_product[leaving]] -= counted
            utility[leaving] -= values[k, 0]
        if entering != NOTHING:
            counted = floors[entering] <= exposure[entering] < ceilings[entering]
            entries[suppliers.of_product[entering]] += counted
            utility[entering] += values[k, 1]
        swap(lists, i, leaving, entering)
        made += 1
    return made
