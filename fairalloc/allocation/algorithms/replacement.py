"""The paper's greedy replacement, with which SeAl and GreedyNash meet the floors."""

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import PairSet, RuleArrays, pairs_from, products_of
from fairalloc.allocation.jit import inner_kernel, kernel
from fairalloc.allocation.search.lists import Lists, add, may_take, remove, unpinned


@inner_kernel
def _cheapest_spare(
    utility: np.ndarray, limits: Limits, rules: RuleArrays, lists: Lists, reseller: int
) -> int:
    """Return the reseller's least valued product among those above their floor, or -1."""
    row, best = utility[reseller], -1
    for item in unpinned(rules, lists, reseller):
        if lists.exposure[item] > limits.min_resellers[item] and (
            best < 0 or row[item] < row[best] or (row[item] == row[best] and item < best)
        ):
            best = item
    return best


def replace_greedily(utility: np.ndarray, limits: Limits, rules: RuleArrays, lists: Lists) -> None:
    """Put each product below its floor where it displaces a spare one at the least loss."""
    allowing = pairs_from(rules.allowed.products, rules.allowed.resellers, utility.shape[1])
    _replace(utility, limits, rules, lists, allowing)


@kernel
def _replace(
    utility: np.ndarray, limits: Limits, rules: RuleArrays, lists: Lists, allowing: PairSet
) -> None:
    """`allowing` is the transpose of the allowed pairs, which spares a scan of all resellers."""
    resellers, products = utility.shape
    everyone, sparse = np.arange(resellers).astype(np.int32), rules.restricted.all()
    spare, spare_value = np.empty(resellers, np.int64), np.empty(resellers)
    for i in range(resellers):
        spare[i] = _cheapest_spare(utility, limits, rules, lists, i)
        spare_value[i] = utility[i, spare[i]]
    donors, offer = np.empty(resellers, np.int64), np.empty(resellers)
    for product in range(products):
        if lists.exposure[product] >= limits.min_resellers[product]:
            continue
        count = 0
        for asked in products_of(allowing, product) if sparse else everyone:
            i = int(asked)
            if spare[i] >= 0 and may_take(rules, lists, i, product, spare[i]):
                donors[count], offer[count] = i, utility[i, product]
                count += 1
        while lists.exposure[product] < limits.min_resellers[product]:
            best, least = -1, np.inf
            for k in range(count):
                i = donors[k]
                if spare[i] >= 0 and spare_value[i] - offer[k] < least:
                    best, least = k, spare_value[i] - offer[k]
            if best < 0:
                break
            # A remembered spare may have sunk to its floor since. The next one costs no less,
            # so it is enough to look again when that reseller comes out best.
            i = donors[best]
            if lists.exposure[spare[i]] > limits.min_resellers[spare[i]]:
                if may_take(rules, lists, i, product, spare[i]):
                    remove(utility, lists, i, spare[i])
                    add(utility, lists, i, product)
                offer[best] = -np.inf
            spare[i] = _cheapest_spare(utility, limits, rules, lists, i)
            spare_value[i] = utility[i, spare[i]]
