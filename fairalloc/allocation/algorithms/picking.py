"""Give a reseller its favourite among the products that still have room."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import (
    NOTHING,
    RuleArrays,
    fits,
    hide_full_groups,
    is_open,
    products_of,
)
from fairalloc.allocation.jit import inner_kernel, kernel, leaf_kernel
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists, add

_BLOCK = 512


class AvailableProducts(NamedTuple):
    """The products on offer: row 0 of `masks` for those below their floor, row 1 their ceiling.

    Floats that aren't negative sort as their bit patterns do, and an integer maximum compiles to
    SIMD on every processor. So `bits` views the utilities as integers, and a mask holds the
    largest integer for a product on offer and 0 for any other.
    `counts` has how many each row offers.
    """

    bits: np.ndarray
    masks: np.ndarray
    counts: np.ndarray


def available_products(utility: np.ndarray, limits: Limits, lists: Lists) -> AvailableProducts:
    """Return the products on offer, given what `lists` already hold."""
    bits = utility.view(np.int32 if utility.dtype == np.float32 else np.int64)
    room = np.stack([lists.exposure < limits.min_resellers, lists.exposure < limits.max_resellers])
    return AvailableProducts(
        bits, room.astype(bits.dtype) * (2 ** (8 * bits.itemsize - 1) - 1), room.sum(axis=1)
    )


@leaf_kernel
def _block_maximum(bits: np.ndarray, mask: np.ndarray) -> int:
    narrow = bits.dtype.type  # Numba would widen to 64 bits, and halve the speed
    best = narrow(0)
    for j in range(len(bits)):
        best = max(best, narrow(bits[j] & mask[j]))
    return best


@inner_kernel
def masked_argmax(bits: np.ndarray, mask: np.ndarray) -> int:
    """Return the first of the best products on offer, or -1."""
    best, first = 0, 0
    for start in range(0, len(bits), _BLOCK):
        value = _block_maximum(bits[start : start + _BLOCK], mask[start : start + _BLOCK])
        if value > best:
            best, first = value, start
    for j in range(first, len(bits)):
        if mask[j] != 0 and bits[j] & mask[j] == best:
            return j
    return -1


@inner_kernel
def _best_open(
    bits: np.ndarray, mask: np.ndarray, rules: RuleArrays, reseller: int, held: np.ndarray
) -> int:
    """Return the first of the best products on offer that the rules allow, or -1."""
    if rules.restricted[reseller]:
        best, top = -1, -1
        for j in products_of(rules.allowed, reseller):
            better = mask[j] != 0 and bits[j] & mask[j] > top
            if better and is_open(rules, reseller, j) and fits(rules, held, j, NOTHING):
                best, top = j, bits[j] & mask[j]
        return best
    blocked = products_of(rules.blocked, reseller)
    if rules.keys.shape[1] or len(rules.caps):
        mask = _eligible(mask, rules, reseller, held)
    hidden = np.concatenate((held, blocked))
    saved = mask[hidden]
    for j in hidden:
        mask[j] = 0
    best = masked_argmax(bits, mask)
    for at, j in enumerate(hidden):
        mask[j] = saved[at]
    return best


@inner_kernel
def _eligible(mask: np.ndarray, rules: RuleArrays, reseller: int, held: np.ndarray) -> np.ndarray:
    """Return a copy of `mask` without the products that are not eligible or in a full group."""
    own = mask.copy()
    for key in rules.keys[reseller]:
        offered = rules.offered[key]
        for j in range(len(own)):
            own[j] *= offered[j]
    hide_full_groups(rules, held, own)
    return own


@inner_kernel
def pick(
    utility: np.ndarray,
    limits: Limits,
    rules: RuleArrays,
    lists: Lists,
    available: AvailableProducts,
    reseller: int,
) -> bool:
    """Add the best unheld product below its floor, or else below its ceiling, if there is one."""
    held = lists.items[reseller, : lists.length[reseller]]
    for row in range(2):
        if available.counts[row] == 0:
            continue
        product = _best_open(available.bits[reseller], available.masks[row], rules, reseller, held)
        if product >= 0:
            add(utility, lists, reseller, product)
            for level, bound in enumerate((limits.min_resellers, limits.max_resellers)):
                if lists.exposure[product] == bound[product]:
                    available.masks[level, product] = 0
                    available.counts[level] -= 1
            return True
    return False


@kernel
def pick_in_turn(
    utility: np.ndarray,
    limits: Limits,
    rules: RuleArrays,
    lists: Lists,
    available: AvailableProducts,
    turns: np.ndarray,
) -> None:
    """Let each reseller in `turns` pick once, in that order."""
    for reseller in turns:
        pick(utility, limits, rules, lists, available, reseller)


def take_turns(problem: Problem, limits: Limits, lists: Lists, turns: np.ndarray) -> None:
    """Let each reseller in `turns` pick once from what is on offer now."""
    if len(turns):
        available = available_products(problem.utility, limits, lists)
        turns = np.ascontiguousarray(turns)
        pick_in_turn(problem.utility, limits, problem.rules, lists, available, turns)
