"""A bound on the log utility plus prices of any list of one reseller.

Let f(z) be z up to 1 and 1 + log z beyond. It is concave and 0 at 0, so for any weight b > 0

    log U  <=  sum of f(b * W_j) over the list  -  1  -  log b.

With each product's price added to its term, the best list is the best terms. The usual tangent
bound has z in place of f(z), which is loose where one product outweighs a list. What slack is
left comes from a reseller torn between a rich list and a well-paid one, as no one weight suits
both. Bounding lists apart, by the size of their largest entry, removes most of it.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.jit import kernel, vector_kernel

_BLOCK = 1024
_MAX_SCANS = 24
_MAX_SPLITS = 3


class Sides(NamedTuple):
    """The latest list that wanted a higher weight, and the latest that wanted a lower one."""

    products: np.ndarray
    lengths: np.ndarray
    log_weights: np.ndarray


@kernel
def _worth(share: float) -> float:
    return share if share <= 1 else 1 + np.log(share)


@vector_kernel
def _flag(
    row: np.ndarray, weight: float, prices: np.ndarray, threshold: float, flags: np.ndarray
) -> None:
    for j in range(len(row)):
        flags[j] = weight * row[j] + prices[j] >= threshold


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
    words = np.zeros(_BLOCK // 8, np.uint64)  # eight flags are tested at once
    flags = words.view(np.uint8)
    for start in range(0, len(row), _BLOCK):
        end = min(start + _BLOCK, len(row))
        _flag(row[start:end], weight, prices[start:end], threshold, flags)
        for word in range((end - start + 7) // 8):
            if words[word] == 0:
                continue
            for j in range(start + 8 * word, min(start + 8 * word + 8, end)):
                if not flags[j - start]:
                    continue
                term, place = _worth(weight * row[j]) + prices[j], size - 1
                if term > terms[place]:
                    while place > 0 and terms[place - 1] < term:
                        terms[place], top[place] = terms[place - 1], top[place - 1]
                        place -= 1
                    terms[place], top[place] = term, j
                    threshold = max(threshold, terms[size - 1])


@kernel
def evaluate(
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
def _force(
    row: np.ndarray, weight: float, prices: np.ndarray, above: float, top: np.ndarray, kept: int
) -> None:
    """Put the best product that is worth more than `above` after the first `kept` of `top`."""
    best = -np.inf
    for j in range(len(row)):
        if row[j] > above:
            term = _worth(weight * row[j]) + prices[j]
            if term > best:
                best, top[kept] = term, j


@kernel
def minimise(
    row: np.ndarray,
    prices: np.ndarray,
    shortest: int,
    longest: int,
    above: float,
    log_weight: float,
    tolerance: float,
    sides: Sides,
) -> tuple[float, float, float]:
    """Minimise the bound, which is convex in the log of the weight, by cutting planes.

    Unless `above` is 0, only lists with an entry worth more than that count. Returns the bound,
    the best value that a list was seen to reach, and the last log weight.
    """
    lists, lengths, ends = sides
    top, terms = np.arange(longest), np.empty(longest)
    ends[0], ends[1] = -np.inf, np.inf
    lengths[0] = lengths[1] = 0
    bound, reached = np.inf, -np.inf
    for _ in range(_MAX_SCANS):
        _select(row, np.exp(log_weight), prices, top, terms)
        length, largest = 0, 0.0
        while length < longest and (length < shortest or terms[length] > 0):
            largest = max(largest, row[top[length]])
            length += 1
        if above > 0 and largest <= above:
            length += length == 0 or (length < longest and terms[length - 1] > 0)
            displaced = top[length - 1]
            _force(row, np.exp(log_weight), prices, above, top, length - 1)
            for k in range(length, longest):  # _select needs them distinct
                top[k] = displaced if top[k] == top[length - 1] else top[k]
        value, slope = evaluate(row, prices, top, length, log_weight)
        side, total, paid = int(slope > 0), 0.0, 0.0
        ends[side], lengths[side] = log_weight, length
        for k in range(length):
            lists[side, k] = top[k]
            total += row[top[k]]
            paid += prices[top[k]]
        own = np.log(max(total, 1e-300)) + paid
        bound, reached = min(bound, value), max(reached, own)
        if value - own < tolerance:  # this list attains it
            lengths[1 - side] = 0
            break
        if np.isinf(ends[1 - side]):
            log_weight = -np.log(total) if total > 0 else log_weight + 5
            continue
        log_weight, lowest = _lowest_point(row, prices, lists, lengths, ends)
        if bound - lowest < tolerance:
            break
    return bound, reached, log_weight


@kernel
def _between(row: np.ndarray, sides: Sides) -> float:
    """Return a utility between the two lists' largest entries, or 0 if there is none."""
    first = second = 0.0
    for k in range(sides.lengths[0]):
        first = max(first, row[sides.products[0, k]])
    for k in range(sides.lengths[1]):
        second = max(second, row[sides.products[1, k]])
    low, high = min(first, second), max(first, second)
    return np.sqrt(low * high) if 1.001 * low < high else 0.0


@kernel
def tighten(
    row: np.ndarray,
    prices: np.ndarray,
    shortest: int,
    longest: int,
    bound: float,
    reached: float,
    tolerance: float,
    sides: Sides,
) -> float:
    """Lower what `minimise` found, by splitting the range of the largest entry where it's loose."""
    ranges = [(bound, 0.0, np.inf, _between(row, sides))]
    capped = np.empty_like(row)
    for _ in range(_MAX_SPLITS):
        bound, low, high, middle = max(ranges)
        if bound - reached < 10 * tolerance or not low < middle < high:
            break
        ranges.remove((bound, low, high, middle))
        for start, end in (low, middle), (middle, high):
            for j in range(len(row)):
                capped[j] = row[j] if row[j] <= end else 0
            log_weight = -np.log(2 * middle)
            part, found, _ = minimise(
                capped, prices, shortest, longest, start, log_weight, tolerance, sides
            )
            reached = max(reached, found)
            ranges.append((min(bound, part), start, end, _between(capped, sides)))
    return max(ranges)[0]


@kernel
def _lowest_point(
    row: np.ndarray, prices: np.ndarray, sides: np.ndarray, lengths: np.ndarray, ends: np.ndarray
) -> tuple[float, float]:
    """Minimise the higher of two lists' bounds between `ends`; return where, and the value."""
    low, high, value = ends[0], ends[1], 0.0
    first, second = sides[0], sides[1]
    for _ in range(18):
        middle = (low + high) / 2
        falling = evaluate(row, prices, first, lengths[0], middle)
        rising = evaluate(row, prices, second, lengths[1], middle)
        value, slope = falling if falling[0] > rising[0] else rising
        low, high = (low, middle) if slope > 0 else (middle, high)
    return middle, value
