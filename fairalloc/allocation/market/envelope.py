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

from fairalloc.allocation.constraints.rules import NOTHING, insert
from fairalloc.allocation.jit import inner_kernel, leaf_kernel, vector_leaf
from fairalloc.allocation.market.params import PARAMS

_STRIDE = 64


class Choices(NamedTuple):
    """One reseller's utilities and prices in float32, and the rules of its list, with one cap."""

    row: np.ndarray
    prices: np.ndarray
    pins: np.ndarray
    groups: np.ndarray
    cap: int
    shortest: int
    longest: int


class Bracket(NamedTuple):
    """The latest list that wanted a higher weight, and the latest that wanted a lower one.

    `best` is any list that the rules allow, padded with `NOTHING`, and a good one shortens a scan.
    Each scan leaves its own there, with its `terms`.
    """

    products: np.ndarray
    lengths: np.ndarray
    log_weights: np.ndarray
    best: np.ndarray
    terms: np.ndarray


@leaf_kernel
def term(choices: Choices, weight: float, j: int) -> float:
    """Return f of the product's weighted utility, plus its price."""
    share = weight * choices.row[j]
    return (share if share <= 1 else 1 + np.log(share)) + choices.prices[j]


@vector_leaf
def _count_above(choices: Choices, start: int, end: int, weight: float, threshold: float) -> int:
    """Count the products of a stride whose term may reach the threshold."""
    count, rough, low = np.int32(0), np.float32(weight), np.float32(threshold)
    for j in range(np.uint64(start), np.uint64(end)):
        count = np.int32(count + (rough * choices.row[j] + choices.prices[j] >= low))
    return int(count)


@leaf_kernel
def select(choices: Choices, weight: float, largest: float, bracket: Bracket) -> int:
    """Find the list with the best terms, of products worth at most `largest`. Return its length."""
    row, prices, pins, groups, cap, shortest, longest = choices
    top, terms, threshold = bracket.best[:longest], bracket.terms[:longest], np.inf
    for j in top:
        if j == NOTHING or not 0 <= row[j] <= largest:
            threshold = -np.inf
        elif j not in pins:
            threshold = min(threshold, term(choices, weight, j))
    for slot in range(longest):
        top[slot], terms[slot] = (pins[slot], np.inf) if slot < len(pins) else (NOTHING, -np.inf)
    for start in range(0, len(row) if len(pins) < longest else 0, _STRIDE):
        # The margin covers float32's rounding.
        low, end = threshold - 1e-6 * (2 + abs(threshold)), min(start + _STRIDE, len(row))
        if weight >= 1e30 or low < -1e38 or _count_above(choices, start, end, weight, low):
            for j in range(start, end):
                if weight * row[j] + prices[j] >= low and 0 <= row[j] <= largest:
                    value = term(choices, weight, j)
                    if value > terms[-1] and j not in pins:
                        insert(top, terms, groups, cap, j, value)
                        threshold = max(threshold, terms[-1])
    length = 0
    while length < longest and top[length] != NOTHING and (length < shortest or terms[length] > 0):
        length += 1
    return length


@leaf_kernel
def evaluate(choices: Choices, chosen: np.ndarray, log_weight: float) -> tuple[float, float]:
    """Return one list's bound at a weight, and its slope in the weight's logarithm."""
    weight = np.exp(log_weight)
    value, slope = -1 - log_weight, -1.0
    for j in chosen:
        value += term(choices, weight, j)
        slope += min(weight * choices.row[j], 1.0)
    return value, slope


@leaf_kernel
def _best_between(choices: Choices, weight: float, low: float, high: float) -> int:
    """Return the best product that is worth more than `low` and at most `high`."""
    row, best, product = choices.row, -np.inf, NOTHING
    for start in range(0, len(row), 2 * _STRIDE):
        found, end = False, min(start + 2 * _STRIDE, len(row))
        for k in range(np.uint64(start), np.uint64(end)):
            found |= row[k] > np.float32(low)
        for j in range(start, end if found else start):
            if low < row[j] <= high and term(choices, weight, j) > best:
                best, product = term(choices, weight, j), j
    return product


@leaf_kernel
def _largest(row: np.ndarray, chosen: np.ndarray) -> float:
    largest = 0.0
    for j in chosen:
        largest = max(largest, row[j])
    return largest


@inner_kernel
def minimise(
    choices: Choices, low: float, high: float, log_weight: float, tolerance: float, bracket: Bracket
) -> tuple[float, float, float]:
    """Minimise the bound, which is convex in the log of the weight, by cutting planes.

    Only lists whose largest entry is worth at most `high`, and unless `low` is 0 more than that,
    count. Returns the bound, the best value that a list was seen to reach, and the last log weight.
    """
    row, pins, (lists, lengths, ends, best, terms) = choices.row, choices.pins, bracket
    ends[0], ends[1] = -np.inf, np.inf
    lengths[0] = lengths[1] = 0
    bound, reached, top = np.inf, -np.inf, np.empty(choices.longest, np.int64)
    for _ in range(PARAMS.scans):
        length = select(choices, np.exp(log_weight), high, bracket)
        for k in range(length):
            top[k] = best[k]
        if low > 0 and _largest(row, top[:length]) <= low:
            length += length < len(top) and (length == 0 or terms[length - 1] > 0)
            # It may overfill a group, which only loosens the bound.
            top[length - 1] = _best_between(choices, np.exp(log_weight), low, high)
            if top[length - 1] == NOTHING or length <= len(pins):
                return -np.inf, -np.inf, log_weight
        if length < choices.shortest or _largest(row, pins) > high:
            return -np.inf, -np.inf, log_weight  # no list is in this range
        value, slope = evaluate(choices, top[:length], log_weight)
        side, total, paid = int(slope > 0), 0.0, 0.0
        ends[side], lengths[side] = log_weight, length
        for k in range(length):
            lists[side, k] = top[k]
            total += row[top[k]]
            paid += choices.prices[top[k]]
        own = np.log(max(total, 1e-300)) + paid
        bound, reached = min(bound, value), max(reached, own)
        if value - own < tolerance:  # this list attains it
            lengths[1 - side] = 0
            break
        if np.isinf(ends[1 - side]):
            log_weight = -np.log(total) if total > 0 else log_weight + 5
            continue
        log_weight, lowest = _lowest_point(choices, bracket, tolerance)
        if bound - lowest < tolerance:
            break
    return bound, reached, log_weight


@leaf_kernel
def _split_point(row: np.ndarray, bracket: Bracket) -> float:
    """Return a utility between the two lists' largest entries, or 0 if there is none."""
    first = _largest(row, bracket.products[0, : bracket.lengths[0]])
    second = _largest(row, bracket.products[1, : bracket.lengths[1]])
    low, high = min(first, second), max(first, second)
    return np.float64(np.float32(np.sqrt(low * high))) if 1.001 * low < high else 0.0


@inner_kernel
def tighten(
    choices: Choices, bound: float, reached: float, tolerance: float, bracket: Bracket
) -> float:
    """Lower what `minimise` found, by splitting the range of the largest entry where it's loose."""
    ranges = [(bound, 0.0, np.inf, _split_point(choices.row, bracket))]
    for _ in range(PARAMS.splits):
        bound, low, high, middle = max(ranges)
        if bound - reached < 10 * tolerance or not low < middle < high:
            break
        ranges.remove((bound, low, high, middle))
        for start, end in (low, middle), (middle, high):
            part, found, _ = minimise(choices, start, end, -np.log(2 * middle), tolerance, bracket)
            reached = max(reached, found)
            ranges.append((min(bound, part), start, end, _split_point(choices.row, bracket)))
    return max(ranges)[0]


@leaf_kernel
def _lowest_point(choices: Choices, bracket: Bracket, tolerance: float) -> tuple[float, float]:
    """Minimise the higher of the two lists' bounds between them; return where, and the value."""
    lists, lengths, ends = bracket[:3]
    low, high, middle, value = ends[0], ends[1], 0.0, 0.0
    for _ in range(18):
        middle = (low + high) / 2
        falling = evaluate(choices, lists[0, : lengths[0]], middle)
        rising = evaluate(choices, lists[1, : lengths[1]], middle)
        value, slope = falling if falling[0] > rising[0] else rising
        low, high = (low, middle) if slope > 0 else (middle, high)
        if (high - low) * abs(slope) < tolerance / 4:
            break
    return middle, value
