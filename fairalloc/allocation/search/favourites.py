"""What each reseller would list if exposure had no bounds: its best list within the rules."""

import numpy as np

from fairalloc.allocation.blocks import blocks
from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays, fits, insert, products_of
from fairalloc.allocation.jit import kernel, vector_leaf
from fairalloc.allocation.problem import Problem

_STRIDE = 64
# Above a closed pair, and below any other.
_LOWEST = -0.5


def favourites(
    utility: np.ndarray, resellers: np.ndarray, rules: RuleArrays, lengths: int | np.ndarray
) -> np.ndarray:
    """Return each reseller's pins and then its best products, padded with `NOTHING`.

    `utility` has a row for each of `resellers`, with the closed pairs marked, and `lengths` is one
    number or one for each row. With one cap the list is the best there is. With several it is the
    greedy one, in which each next product is the best that fits.
    """
    each = np.broadcast_to(lengths, len(resellers)).astype(np.int64)
    best = np.full((len(resellers), np.max(lengths, initial=0)), NOTHING)
    _select(utility, resellers, rules, *rules.first_cap(), each, best)
    return best


def top_utility(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return what the favourites are worth, by reseller and by product."""
    by_reseller, by_product = (np.zeros(size) for size in problem.utility.shape)
    for some, rows in blocks(problem.utility, problem.rules):
        best = favourites(rows, some, problem.rules, problem.limits.max_products[some])
        values = np.where(best == NOTHING, 0.0, np.take_along_axis(rows, best, 1))
        by_reseller[some] = values.sum(axis=1, dtype=np.float64)
        np.add.at(by_product, best, values)
    return by_reseller, by_product


@vector_leaf
def _count_above(row: np.ndarray, start: int, end: int, threshold: np.float32) -> np.int32:
    count = np.int32(0)
    for j in range(np.uint64(start), np.uint64(end)):
        count = np.int32(count + (row[j] > threshold))
    return count


@vector_leaf
def _likely_threshold(row: np.ndarray, wanted: int, lanes: np.ndarray) -> float:
    """Return a value that `wanted` products pass and few more, from the best of each lane."""
    lanes[:] = _LOWEST
    for start in range(0, len(row) - len(lanes) + 1, len(lanes)):
        part = row[start:]
        for j in range(len(lanes)):
            lanes[j] = max(lanes[j], part[j])
    threshold = _LOWEST
    for value in lanes:
        if value > threshold and _count_above(lanes, 0, len(lanes), value) >= wanted:
            threshold = value
    return threshold


@kernel
def _select(
    utility: np.ndarray,
    resellers: np.ndarray,
    rules: RuleArrays,
    groups: np.ndarray,
    cap: int,
    lengths: np.ndarray,
    best: np.ndarray,
) -> None:
    scratch, lanes = np.empty(best.shape[1]), np.empty(2 * _STRIDE, utility.dtype)
    for at, i in enumerate(resellers):
        row, top, terms = utility[at], best[at, : lengths[at]], scratch[: lengths[at]]
        pins = products_of(rules.pinned, i)[: len(top)]
        fixed = len(pins)
        for slot in range(fixed):  # assigning an array to a slice takes seconds to compile
            top[slot] = pins[slot]
        threshold = _likely_threshold(row, len(top) * (1 + len(rules.caps)), lanes)
        while fixed < len(top):
            top[fixed:], terms[fixed:] = NOTHING, threshold
            terms[:fixed], chosen = np.inf, top[:fixed]
            for start in range(0, len(row), _STRIDE):
                end = min(start + _STRIDE, len(row))
                if _count_above(row, start, end, row.dtype.type(terms[-1])):
                    for j in range(start, end):
                        if row[j] > terms[-1] and fits(rules, chosen, j, NOTHING):
                            insert(top, terms, groups, cap, j, row[j])
            if top[-1] == NOTHING and threshold > _LOWEST:  # the caps left too few above it
                threshold = _LOWEST
                continue
            # The scan kept only the first cap. Keep what fits the others, and scan for the rest.
            while fixed < len(top) and (
                top[fixed] == NOTHING or fits(rules, top[:fixed], top[fixed], NOTHING)
            ):
                fixed += 1
