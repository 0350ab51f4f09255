"""The upper bound on Nash welfare that any product prices prove.

Pay each list its products' prices, and take off the least that the bounds make those payments add
up to. Then every reseller's best list can be bounded alone, and the sum bounds every allocation.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.jit import kernel, vector_kernel
from fairalloc.allocation.market.envelope import Sides, evaluate, minimise, tighten
from fairalloc.allocation.market.scaling import as_float32
from fairalloc.allocation.problem import Problem

# Covers float32's rounding of the utilities, and of the sums here.
_ROUNDING = 1.3e-7
#: A list has much at stake in a product that is a large share of its worth.
STAKES = (0.6, 0.25, 0.07, 0.015, -1.0)


class Demand(NamedTuple):
    """What resellers would do at given prices if exposure had no bounds.

    Attributes
    ----------
    values
        For each reseller, a bound on the log utility plus prices of any list.
    counts
        `STAKES` × products: how many of the best lists hold the product as more than that share
        of their worth. The last row counts all that hold it, many of them only for its price.
    affinity
        For each product, the sum over all resellers of the share of their list it would be.
    """

    values: np.ndarray
    counts: np.ndarray
    affinity: np.ndarray


def log_bound(problem: Problem, prices: np.ndarray) -> float:
    """Return a bound on the sum of log utilities, which is tight if `prices` are good."""
    scaled, units = as_float32(problem.utility)
    limits = problem.limits
    values = demand(scaled, limits.min_products, limits.max_products, prices, 1e-6).values
    return float((values + np.log(units)).sum()) - price_of_bounds(prices, *limits[2:])


def price_of_bounds(prices: np.ndarray, floors: np.ndarray, ceilings: np.ndarray) -> float:
    """Return the least that the lists of any valid allocation are paid at `prices`."""
    return float((prices * np.where(prices > 0, floors, ceilings)).sum())


def demand(
    utility: np.ndarray,
    min_products: np.ndarray,
    max_products: np.ndarray,
    prices: np.ndarray,
    tolerance: float,
) -> Demand:
    """Find each row's best list, with a weight within `tolerance` of its best."""
    resellers, products = utility.shape
    result = Demand(np.empty(resellers), np.zeros((len(STAKES), products)), np.zeros(products))
    typical = utility.max(axis=1).astype(np.float64) * np.sqrt(max_products)
    _respond(utility, min_products, max_products, prices, typical, tolerance, result)
    return result._replace(values=result.values + _ROUNDING)


@kernel
def _respond(
    utility: np.ndarray,
    min_products: np.ndarray,
    max_products: np.ndarray,
    prices: np.ndarray,
    typical: np.ndarray,
    tolerance: float,
    result: Demand,
) -> None:
    sides = Sides(np.empty((2, max_products.max()), np.int64), np.zeros(2, np.int64), np.empty(2))
    lists, lengths, _ = sides
    for i in range(len(utility)):
        if typical[i] == 0:
            result.values[i] = -np.inf
            continue
        row, shortest, longest = utility[i], min_products[i], max_products[i]
        bound, reached, log_weight = minimise(
            row, prices, shortest, longest, 0.0, -np.log(typical[i]), tolerance, sides
        )
        # Between two best lists, demand is the mixture that leaves the weight where it is.
        mixture = 1.0 if lengths[1] > 0 else 0.0
        if lengths[0] > 0 and lengths[1] > 0:
            falling = evaluate(row, prices, lists[0], lengths[0], log_weight)[1]
            rising = evaluate(row, prices, lists[1], lengths[1], log_weight)[1]
            mixture = min(max(-falling / max(rising - falling, 1e-12), 0.0), 1.0)
        for side, part in enumerate((1 - mixture, mixture)):
            _count(row, lists[side, : lengths[side]], part, result.counts)
        _add_shares(row, np.exp(log_weight), result.affinity)
        result.values[i] = tighten(row, prices, shortest, longest, bound, reached, tolerance, sides)


@kernel
def _count(row: np.ndarray, chosen: np.ndarray, part: float, counts: np.ndarray) -> None:
    total = 1e-300
    for j in chosen:
        total += row[j]
    for j in chosen:
        for level, stake in enumerate(STAKES):
            counts[level, j] += part * (row[j] > stake * total)


@vector_kernel
def _add_shares(row: np.ndarray, weight: float, shares: np.ndarray) -> None:
    for j in range(len(row)):
        shares[j] += min(weight * row[j], 1.0)
