"""What the rules leave open: how long each list can be, and how far each product can reach."""

from dataclasses import dataclass

import numpy as np

from fairalloc.allocation.constraints.rules import RuleArrays, is_open, products_of
from fairalloc.allocation.jit import kernel, leaf_kernel
from fairalloc.allocation.search.longest import longest_lengths


@dataclass(frozen=True, eq=False)
class ReachCounts:
    """Counts under rules whose pins contradict nothing.

    Attributes
    ----------
    found, longest
        For each reseller, a length that a list can reach, and one that no list exceeds. They can
        differ only under three caps or more. Ask for no more than the first, and prove bounds with
        the second.
    room
        For each product, the resellers to whom it is open.
    spread
        For each product, what it gets if every reseller spreads its unpinned slots evenly over
        the other products open to it, as far as the first cap lets it. With no further cap, lists
        can always give every product the whole part of that.
    """

    found: np.ndarray
    longest: np.ndarray
    room: np.ndarray
    spread: np.ndarray


def reach_counts(
    rules: RuleArrays, slots: int | np.ndarray, most: int | None = None
) -> ReachCounts:
    """Count for lists of `slots` products. With several caps, `longest` is at most `most`."""
    size, products = len(rules.keys), rules.groups.shape[1]
    slots, lengths = np.broadcast_to(slots, size).astype(np.int64), None
    if len(rules.caps) > 1:
        lengths = longest_lengths(rules, products if most is None else int(most))
        slots = np.minimum(slots, lengths[0])
    # Resellers with the same keys are counted together, but a restricted one alone.
    keys = np.column_stack([rules.keys, np.arange(1, size + 1) * rules.restricted])
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1, append=-1).any(axis=1))
    longest, room, spread = _count(rules, *rules.first_cap(), order, starts, slots)
    found, longest = (longest, longest) if lengths is None else lengths
    return ReachCounts(found, longest, room, spread.clip(0))


@kernel
def _count(
    rules: RuleArrays,
    groups: np.ndarray,
    cap: int,
    order: np.ndarray,
    starts: np.ndarray,
    slots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Count group by group, for each run of `order` to whom the same products are eligible."""
    longest, room = np.zeros(len(slots), np.int64), np.zeros(len(groups), np.int64)
    spread = np.zeros(len(groups))
    kinds = groups + 1  # 0 is not capped
    sizes, caps = np.zeros(kinds.max() + 1), np.full(kinds.max() + 1, float(cap))
    caps[0] = np.inf
    given, each = np.zeros(len(sizes)), np.zeros(len(sizes))
    everything, eligible = np.arange(len(kinds)).astype(np.int32), np.zeros(len(kinds), np.bool_)
    for run in range(len(starts) - 1):
        resellers = order[starts[run] : starts[run + 1]]
        first = resellers[0]
        products = products_of(rules.allowed, first) if rules.restricted[first] else everything
        sizes[:], given[:] = 0, 0
        for j in products:
            eligible[j] = True
        for key in rules.keys[first]:
            for j in products:
                eligible[j] &= rules.offered[key, j]
        for j in products:
            sizes[kinds[j]] += eligible[j]
        for i in resellers:
            pins, blocks = products_of(rules.pinned, i), products_of(rules.blocked, i)
            for j in blocks:
                sizes[kinds[j]] -= eligible[j]
                room[j] -= eligible[j]
            for j in pins:
                sizes[kinds[j]] -= 1
                caps[kinds[j]] -= 1
            longest[i] = len(pins) + _water_fill(sizes, caps, max(0, slots[i] - len(pins)), each)
            given += each
            for j in blocks:
                sizes[kinds[j]] += eligible[j]
                spread[j] -= eligible[j] * each[kinds[j]]
            for j in pins:
                sizes[kinds[j]] += 1
                caps[kinds[j]] += 1
                spread[j] -= is_open(rules, i, j) * each[kinds[j]]
        for j in products:
            room[j] += eligible[j] * len(resellers)
            spread[j] += eligible[j] * given[kinds[j]]
            eligible[j] = False
    return longest, room, spread


@leaf_kernel
def _water_fill(sizes: np.ndarray, caps: np.ndarray, slots: int, each: np.ndarray) -> int:
    """Spread `slots` over the groups: set what `each` product gets, and return how many fit."""
    level, fitting = 0.0, 0.0
    while True:
        full, rising, fitting = 0.0, 0.0, 0.0
        for c in range(len(sizes)):
            most = min(sizes[c], caps[c])
            fitting += most
            if level * sizes[c] >= most:
                full += most
            else:
                rising += sizes[c]
        if rising == 0 or (slots - full) / rising <= level:
            break
        level = (slots - full) / rising
    for c in range(len(sizes)):
        each[c] = min(level, 1.0, caps[c] / max(sizes[c], 1.0))
    return int(fitting)
