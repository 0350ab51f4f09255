"""A problem with only some of its products, and the way back from its prices."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import PairSet
from fairalloc.allocation.market.prices import Prices, zero_prices
from fairalloc.allocation.problem import Problem, Stream


def for_products(problem: Problem, products: np.ndarray, utility: Stream) -> Problem:
    """Return `problem` for these sorted `products`, which have that `utility`.

    They must include the pins and all that has a floor. Suppliers keep their numbers.
    """
    limits, rules, suppliers = problem.limits, problem.rules, problem.suppliers
    places = np.full(len(limits.min_resellers), -1, np.int32)
    places[products] = np.arange(len(products))

    def renumbered(pairs: PairSet) -> PairSet:
        found = places[pairs.products]
        return PairSet(np.append(0, np.cumsum(found >= 0))[pairs.starts], found[found >= 0])

    return replace(
        problem,
        utility=utility,
        limits=Limits(*limits.lengths, *(one[products] for one in limits.exposure)),
        rules=rules._replace(
            offered=rules.offered.take(products, axis=1),
            blocked=renumbered(rules.blocked),
            allowed=renumbered(rules.allowed),
            pinned=renumbered(rules.pinned),
            groups=rules.groups.take(products, axis=1),
        ),
        previous=problem.previous and renumbered(problem.previous),
        suppliers=suppliers and suppliers._replace(of_product=suppliers.of_product[products]),
        max_utility=None if problem.max_utility is None else problem.max_utility[products],
        score=problem.score and replace(problem.score, products=products),
        lift=None if problem.lift is None else csr_array(problem.lift[:, products]),
    )


def all_prices(problem: Problem, products: np.ndarray, prices: Prices) -> Prices:
    """Return the `prices` of some `products` for all of `problem`'s, with 0 for the others.

    A supplier's price holds for its other products too.
    """
    found = zero_prices(len(problem.limits.min_resellers))
    for whole, part in zip(found, prices, strict=True):
        whole[products] = part
    if (suppliers := problem.suppliers) is not None:
        own = np.zeros(len(suppliers.min_entries))
        own[suppliers.of_product[products]] = prices.supplier
        found.supplier[:] = own[suppliers.of_product]
    return found
