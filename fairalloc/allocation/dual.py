"""The upper bound on Nash welfare that any product prices prove.

Let f(z) be z up to 1 and 1 + log z beyond. It is concave and 0 at 0, so for any weight b > 0

    log U  <=  sum of f(b * W_j) over the list  -  1  -  log b.

Add each product's price to its term, and take off what the bounds make the prices cost. Then
every reseller's best list under these terms can be found alone, and their sum is a bound. The
usual tangent bound has z in place of f(z), which is loose where one product outweighs a list.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.problem import Problem
from fairalloc.allocation.scaling import as_float32
from fairalloc.jit import kernel, vector_kernel

# Covers float32's rounding of the utilities, and of the sums here.
_ROUNDING = 1.3e-7
_BLOCK = 128
_MAX_SCANS = 24
# A list earns from a product that is worth at least this much of its mean entry.
_EARNING = 0.2


class Demand(NamedTuple):
    """What resellers would do at given prices if exposure had no bounds.

    Attributes
    ----------
    values
        For each reseller, a bound on the log utility plus prices of any list.
    counts
        For each product, how many of the best lists hold it.
    earning
        For each product, how many of those lists earn from it. The others hold it for its price.
    affinity
        For each product, the sum over all resellers of the share of their list it would be.
    """

    values: np.ndarray
    counts: np.ndarray
    earning: np.ndarray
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
    result = Demand(np.empty(resellers), *np.zeros((3, products)))
    typical = utility.mean(axis=1, dtype=np.float64) * max_products
    _respond(utility, min_products, max_products, prices, typical, tolerance, result)
    return result._replace(values=result.values + _ROUNDING)


@kernel
def _worth(share: float) -> float:
    return share if share <= 1 else 1 + np.log(share)


@vector_kernel
def _any_above(
    row: np.ndarray, weight: float, prices: np.ndarray, start: int, end: int, threshold: float
) -> bool:
    count = 0
    for j in range(np.uint64(start), np.uint64(end)):
        count += weight * row[j] + prices[j] >= threshold
    return count > 0


@kernel
def _select(
    row: np.ndarray, weight: float, prices: np.ndarray, top: np.ndarray, terms: np.ndarray
) -> None:
    """Replace the distinct products in `top` by the best ones, best first, with their `terms`."""
    size, threshold = len(top), np.inf
    for j in top:
        threshold = min(threshold, _worth(weight * row[j]) + prices[j])
    threshold -= 1e-12 * (1 + abs(threshold))
    terms[:] = -np.inf
    for start in range(0, len(row), _BLOCK):
        end = min(start + _BLOCK, len(row))
        if not _any_above(row, weight, prices, start, end, threshold):
            continue
        for j in range(start, end):
            if weight * row[j] + prices[j] < threshold:
                continue
            term, place = _worth(weight * row[j]) + prices[j], size - 1
            if term > terms[place]:
                while place > 0 and terms[place - 1] < term:
                    terms[place], top[place] = terms[place - 1], top[place - 1]
                    place -= 1
                terms[place], top[place] = term, j
                threshold = max(threshold, terms[size - 1])


@kernel
def _evaluate(
    row: np.ndarray, prices: np.ndarray, chosen: np.ndarray, length: int, log_weight: float
) -> tuple[float, float]:
    """Return one list's bound at a weight, and its slope in the weight's logarithm."""
    weight = np.exp(log_weight)
    value, slope = -1 - log_weight, -1.0
    for k in range(length):
        share = weight * row[chosen[k]]
        value += _worth(share) + prices[chosen[k]]
        slope += min(share, 1.0)
    return value, slope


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
    """Minimise each row's bound, which is convex in the log of the weight, by cutting planes."""
    products = utility.shape[1]
    width = max(max_products.max(), 1)
    all_terms, ranking = np.empty(width), np.empty(width, np.int64)
    # The latest list that wanted a higher weight, and the latest that wanted a lower one.
    sides, lengths, ends = np.empty((2, width), np.int64), np.zeros(2, np.int64), np.empty(2)
    for i in range(len(utility)):
        result.values[i] = -np.inf if typical[i] == 0 else np.inf
        if typical[i] == 0:
            continue
        row, size = utility[i], max_products[i]
        top, terms = ranking[:size], all_terms[:size]
        for k in range(size):
            top[k] = k
        ends[0], ends[1] = -np.inf, np.inf
        lengths[0] = lengths[1] = 0
        log_weight = -np.log(typical[i])
        for _ in range(_MAX_SCANS):
            _select(row, np.exp(log_weight), prices, top, terms)
            length, total, paid = 0, 0.0, 0.0
            while length < max_products[i] and (length < min_products[i] or terms[length] > 0):
                total += row[top[length]]
                paid += prices[top[length]]
                length += 1
            value, slope = _evaluate(row, prices, top, length, log_weight)
            result.values[i] = min(result.values[i], value)
            side = int(slope > 0)
            ends[side], lengths[side] = log_weight, length
            for k in range(length):
                sides[side, k] = top[k]
            if value - np.log(max(total, 1e-300)) - paid < tolerance:  # this list attains it
                lengths[1 - side] = 0
                break
            if np.isinf(ends[1 - side]):
                log_weight = -np.log(total) if total > 0 else log_weight + 5
                continue
            log_weight, lowest = _lowest_point(row, prices, sides, lengths, ends)
            if result.values[i] - lowest < tolerance:
                break
        # Between two best lists, demand is the mixture that leaves the weight where it is.
        mixture = 1.0 if lengths[1] > 0 else 0.0
        if lengths[0] > 0 and lengths[1] > 0:
            falling = _evaluate(row, prices, sides[0], lengths[0], log_weight)[1]
            rising = _evaluate(row, prices, sides[1], lengths[1], log_weight)[1]
            mixture = min(max(-falling / max(rising - falling, 1e-12), 0.0), 1.0)
        weight = np.exp(log_weight)
        for side, part in enumerate((1 - mixture, mixture)):
            for k in range(lengths[side]):
                j = sides[side, k]
                result.counts[j] += part
                result.earning[j] += part * (weight * row[j] * size > _EARNING)
        _add_shares(row, weight, result.affinity)


@vector_kernel
def _add_shares(row: np.ndarray, weight: float, shares: np.ndarray) -> None:
    for j in range(len(row)):
        shares[j] += min(weight * row[j], 1.0)


@kernel
def _lowest_point(
    row: np.ndarray, prices: np.ndarray, sides: np.ndarray, lengths: np.ndarray, ends: np.ndarray
) -> tuple[float, float]:
    """Minimise the higher of two lists' bounds between `ends`; return where, and the value."""
    low, high, value = ends[0], ends[1], 0.0
    first, second = sides[0], sides[1]
    for _ in range(18):
        middle = (low + high) / 2
        falling = _evaluate(row, prices, first, lengths[0], middle)
        rising = _evaluate(row, prices, second, lengths[1], middle)
        value, slope = falling if falling[0] > rising[0] else rising
        low, high = (low, middle) if slope > 0 else (middle, high)
    return middle, value
