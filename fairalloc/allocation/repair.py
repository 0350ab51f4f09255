"""Bring lists that keep the maximums up to the minimums.

The paper's greedy replacement comes first. It can get stuck on a feasible instance; augmenting
paths can't, so they finish.
"""

import numpy as np
from scipy import sparse

from fairalloc.allocation.bounds import Limits
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.lists import Lists, add, holds, pairs_of, remove


def repair(utility: np.ndarray, limits: Limits, lists: Lists) -> None:
    """Change `lists` until they keep `limits`, which must be feasible."""
    replace_greedily(utility, limits, lists)
    for from_product in True, False:
        _augment(utility, limits, lists, from_product)


@kernel
def _cheapest_spare(utility: np.ndarray, limits: Limits, lists: Lists, reseller: int) -> int:
    """Return the reseller's least valued product among those above their floor, or -1."""
    row, best = utility[reseller], -1
    for slot in range(lists.length[reseller]):
        item = lists.items[reseller, slot]
        if lists.exposure[item] > limits.min_resellers[item] and (
            best < 0 or row[item] < row[best] or (row[item] == row[best] and item < best)
        ):
            best = item
    return best


@kernel
def replace_greedily(utility: np.ndarray, limits: Limits, lists: Lists) -> None:
    """Put each product below its floor where it displaces a spare one at the least loss."""
    resellers, products = utility.shape
    spare, spare_value = np.empty(resellers, np.int64), np.empty(resellers)
    for i in range(resellers):
        spare[i] = _cheapest_spare(utility, limits, lists, i)
        spare_value[i] = utility[i, spare[i]]
    donors, offer = np.empty(resellers, np.int64), np.empty(resellers)
    for product in range(products):
        if lists.exposure[product] >= limits.min_resellers[product]:
            continue
        count = 0
        for i in range(resellers):
            if spare[i] >= 0 and not holds(lists, i, product):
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
                remove(utility, lists, i, spare[i])
                add(utility, lists, i, product)
                offer[best] = -np.inf
            spare[i] = _cheapest_spare(utility, limits, lists, i)
            spare_value[i] = utility[i, spare[i]]


def _augment(utility: np.ndarray, limits: Limits, lists: Lists, from_product: bool) -> None:
    """Raise one side to its minimums, leaving nobody on either side newly out of bounds."""
    sides = [
        (lists.length, limits.min_products, limits.max_products),
        (lists.exposure, limits.min_resellers, limits.max_resellers),
    ]
    step = -1 if from_product else 1
    (near_count, near_min, _), (far_count, _, far_max) = sides[::step]
    values = utility.T if from_product else utility
    for start in np.flatnonzero(near_count < near_min).tolist():
        preferred = np.argsort(-values[start], kind="stable")
        while near_count[start] < near_min[start]:
            near, far = pairs_of(lists)[::step]
            graph = sparse.csr_array((np.ones(len(near), np.int8), (near, far)), values.shape)
            path = _shortest_path(
                start,
                preferred.copy(),
                _adjacency(graph),
                _adjacency(graph.tocsc()),
                near_count > near_min,
                far_count < far_max,
            )
            for pair in zip(path[2::2], path[1::2], strict=False):
                remove(utility, lists, *pair[::step])
            for pair in zip(path[::2], path[1::2], strict=False):
                add(utility, lists, *pair[::step])


def _adjacency(graph: sparse.csr_array | sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int64)


@kernel
def _shortest_path(
    start: int,
    unseen: np.ndarray,
    near_links: tuple[np.ndarray, np.ndarray],
    far_links: tuple[np.ndarray, np.ndarray],
    can_lose: np.ndarray,
    can_gain: np.ndarray,
) -> list[int]:
    """Search from `start` over absent and held pairs in turn, to a node with slack.

    Nearly all pairs are absent, so the search walks the far nodes not yet seen instead of a near
    node's absent pairs, and takes time in proportion to the held pairs.
    """
    offset = len(can_lose)  # far nodes are numbered after the near ones
    parent = np.full(offset + len(can_gain), -1)
    linked = np.full(len(can_gain), -1)
    parent[start] = start
    queue, head, remaining, end = [start], 0, len(unseen), -1
    while end < 0 and head < len(queue):
        node = queue[head]
        head += 1
        for k in range(near_links[0][node], near_links[0][node + 1]):
            linked[near_links[1][k]] = node
        kept = 0
        for position in range(remaining):
            far = unseen[position]
            if linked[far] == node:
                unseen[kept] = far
                kept += 1
                continue
            parent[offset + far] = node
            if can_gain[far]:
                end = offset + far
                break
            for k in range(far_links[0][far], far_links[0][far + 1]):
                other = far_links[1][k]
                if parent[other] < 0:
                    parent[other] = offset + far
                    queue.append(other)
                    if can_lose[other] and end < 0:
                        end = other
        remaining = kept
    if end < 0:
        raise AssertionError("feasible bounds always leave an augmenting path")
    path = [end]
    while path[-1] != start:
        path.append(parent[path[-1]])
    return [node - offset if node >= offset else node for node in path[::-1]]
