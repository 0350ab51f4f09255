"""Find the longest list that the rules allow a reseller.

Under one cap, taking whatever fits gives the longest. Under two, each product links a group of the
first cap with a group of the second, and the longest list is a maximum bipartite b-matching. Under
more the problem is NP-hard: the matching of any two caps limits the length, and a backtracking
search tries to reach that limit.
"""

import numpy as np

from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays, fits, is_open, products_of
from fairalloc.allocation.jit import inner_kernel, kernel, leaf_kernel
from fairalloc.allocation.search.lists import Lists

# The search gives up after so many steps beyond its first pass through the products.
_STEPS = 10_000
_UNSEEN, _HAS_ROOM = -1, -2


def refill_short_lists(rules: RuleArrays, lists: Lists, lengths: np.ndarray) -> None:
    """Start afresh the lists that overlapping caps left shorter than `lengths`."""
    for i in np.flatnonzero(lists.length < lengths).tolist() if len(rules.caps) > 1 else ():
        np.subtract.at(lists.exposure, lists.items[i, : lists.length[i]], 1)
        lists.length[i] = longest_list(rules, i, lists.items[i, : lengths[i]])[0]
        np.add.at(lists.exposure, lists.items[i, : lists.length[i]], 1)


@kernel
def longest_lengths(rules: RuleArrays, most: int) -> np.ndarray:
    """Return `longest_list`'s two lengths as rows, for lists of up to `most` products."""
    items, lengths = np.empty(most, np.int32), np.empty((2, len(rules.restricted)), np.int64)
    for i in range(len(rules.restricted)):
        lengths[0, i], lengths[1, i] = longest_list(rules, i, items)
    return lengths


@kernel
def longest_list(rules: RuleArrays, reseller: int, items: np.ndarray) -> tuple[int, int]:
    """Fill `items` as far as possible, with the pins first.

    Returns how many it holds, and a number that no list within `items` exceeds. They differ only
    where the search gave up.
    """
    length = _first_fit(rules, reseller, items)
    if length == len(items) or len(rules.caps) < 2:
        return length, length
    pins, count = products_of(rules.pinned, reseller), 0
    others = np.empty(rules.groups.shape[1], np.int32)
    for j in range(len(others)):
        others[count] = j
        count += is_open(rules, reseller, j) and fits(rules, pins, j, NOTHING)
    others = others[:count]
    smallest = np.ones(count, np.bool_)
    for second in range(1, len(rules.caps)):
        for first in range(second):
            matched = _matching(rules, first, second, items[:length], others)
            if matched.sum() < smallest.sum():
                smallest = matched
    order = np.concatenate((others[smallest], others[~smallest]))
    most = min(len(pins) + smallest.sum(), len(items))
    return _search(rules, order, len(pins), items, length, most)


@inner_kernel
def _first_fit(rules: RuleArrays, reseller: int, items: np.ndarray) -> int:
    """Fill `items` with the pins and then the first products that fit, and return how many."""
    length = 0
    for j in products_of(rules.pinned, reseller)[: len(items)]:
        items[length] = j
        length += 1
    for j in range(rules.groups.shape[1]):
        if length == len(items):
            break
        if is_open(rules, reseller, j) and fits(rules, items[:length], j, NOTHING):
            items[length] = j
            length += 1
    return length


@inner_kernel
def _matching(
    rules: RuleArrays, first: int, second: int, held: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Mark the most of `others` that two caps allow beside the pins, starting from those `held`."""
    left, right = rules.groups[first][others], rules.groups[second][others]
    left_room, right_room = _room(rules, first, held), _room(rules, second, held)
    marks = np.zeros(rules.groups.shape[1], np.bool_)
    for j in held:
        marks[j] = True
    matched = marks[others]
    while _augment(left, right, left_room, right_room, matched):
        pass
    return matched


@inner_kernel
def _room(rules: RuleArrays, c: int, held: np.ndarray) -> np.ndarray:
    """Return how many more of each group cap `c` allows. The last is group -1, which has no cap."""
    groups = rules.groups[c]
    room = np.full(groups.max() + 2, rules.caps[c])
    room[-1] = len(groups)
    for j in held:
        room[groups[j]] -= 1
    return room


@inner_kernel
def _augment(
    left: np.ndarray,
    right: np.ndarray,
    left_room: np.ndarray,
    right_room: np.ndarray,
    matched: np.ndarray,
) -> bool:
    """Match one product more along an augmenting path. Return whether there was one."""
    # For each group, the product through which the path reaches it.
    to_left = np.where(left_room > 0, _HAS_ROOM, _UNSEEN)
    to_right, grown = np.full(len(right_room), _UNSEEN), True
    while grown:
        grown = False
        for k in range(len(matched)):
            seen_left, seen_right = to_left[left[k]] != _UNSEEN, to_right[right[k]] != _UNSEEN
            if matched[k] and seen_right and not seen_left:
                to_left[left[k]], grown = k, True
            elif not matched[k] and seen_left and not seen_right:
                to_right[right[k]], grown = k, True
                if right_room[right[k]] > 0:
                    right_room[right[k]] -= 1
                    left_room[_flip_path(left, right, to_left, to_right, matched, k)] -= 1
                    return True
    return False


@leaf_kernel
def _flip_path(
    left: np.ndarray,
    right: np.ndarray,
    to_left: np.ndarray,
    to_right: np.ndarray,
    matched: np.ndarray,
    entering: int,
) -> int:
    """Swap the products on the path that ends at `entering`. Return the group where it began."""
    while True:
        matched[entering] = True
        leaving = to_left[left[entering]]
        if leaving == _HAS_ROOM:
            return left[entering]
        matched[leaving] = False
        entering = to_right[right[leaving]]


@inner_kernel
def _search(
    rules: RuleArrays, order: np.ndarray, pins: int, items: np.ndarray, length: int, most: int
) -> tuple[int, int]:
    """Try the products in `order`, depth first, for a list longer than the `length` in `items`."""
    trial, places = items.copy(), np.empty(len(items), np.int64)
    depth, k = pins, 0
    for _ in range(len(order) + _STEPS):
        if length == most:
            break
        if depth + len(order) - k <= length:  # too few are left to do better
            if depth == pins:
                return length, length
            depth -= 1
            k = places[depth]
        elif fits(rules, trial[:depth], order[k], NOTHING):
            trial[depth], places[depth] = order[k], k
            depth += 1
            if depth > length:
                length = depth
                for slot in range(depth):
                    items[slot] = trial[slot]
        k += 1
    return length, most
