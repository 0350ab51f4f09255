"""One reseller's answer to prices: a local search for a high log utility plus sum of prices."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.rules import NOTHING, RuleArrays
from fairalloc.allocation.jit import inner_kernel, leaf_kernel, vector_leaf
from fairalloc.allocation.market.params import PARAMS

_GAIN = 1 + 1e-9


class CandidatePool(NamedTuple):
    """A list's slots, its pins first, followed by its candidates. An empty slot holds `NOTHING`.

    Attributes
    ----------
    products, values, prices
        Each member's product, its utility, and what the list is paid for it.
    factors
        The exponentials of the prices, so that a swap's gain needs no logarithm.
    groups, caps, counts
        For each cap: each member's group, the cap, and how many slots hold each group. The last
        count is that of group -1.
    full
        For each cap, a candidate's group if that is full, and else -1.
    """

    products: np.ndarray
    values: np.ndarray
    prices: np.ndarray
    factors: np.ndarray
    groups: np.ndarray
    caps: np.ndarray
    counts: np.ndarray
    full: np.ndarray
    scratch: np.ndarray


def empty_pool(room: int, rules: RuleArrays) -> CandidatePool:
    """Return a pool for up to `room` slots and candidates."""
    values, prices, factors, scratch = (np.zeros(room) for _ in range(4))
    groups, full = (np.full((len(rules.caps), room), -1) for _ in range(2))
    counts = np.zeros((len(rules.caps), rules.groups.max(initial=0) + 2), np.int64)
    products = np.full(room, NOTHING)
    return CandidatePool(
        products, values, prices, factors, groups, rules.caps, counts, full, scratch
    )


@inner_kernel
def improve(pool: CandidatePool, pins: int, held: int, size: int, least: float) -> None:
    """Swap candidates into the slots from `pins` to `held` while that pays.

    `least` is added to the list's worth, so that a worthless list still has a logarithm.
    """
    if not pins < held < size:
        return
    prices, level, limit = pool.prices[:size], 0.0, PARAMS.price_limit
    if prices.max() > limit or prices.min() < -limit:
        # Only prices near that of the last slot decide anything, so the others may be clipped.
        level = _smallest_of_best(prices[pins:], pool.scratch[: held - pins])
    for k in range(size):
        pool.factors[k] = np.exp(min(max(prices[k] - level, -limit), limit))
    _count_groups(pool, held, 1)
    _mark_full(pool, held, size)
    for _ in range(2 * held):
        gain, leaving, entering = _best_swap(pool, pins, held, size, least, NOTHING)
        if gain <= _GAIN:
            break
        _swap(pool, leaving, entering, held, size)
    _try_chain(pool, pins, held, size, least)
    _count_groups(pool, held, -1)


@leaf_kernel
def _smallest_of_best(values: np.ndarray, best: np.ndarray) -> float:
    """Fill `best` with the largest `values`, and return the last. A sort is slow to compile."""
    best[:] = -np.inf
    for value in values:
        k = len(best)
        while k > 0 and best[k - 1] < value:
            k -= 1
            best[min(k + 1, len(best) - 1)] = best[k]
        if k < len(best):
            best[k] = value
    return best[-1]


@leaf_kernel
def _count_groups(pool: CandidatePool, held: int, step: int) -> None:
    for c in range(len(pool.caps)):
        for slot in range(held):
            pool.counts[c, pool.groups[c, slot]] += step


@leaf_kernel
def _mark_full(pool: CandidatePool, held: int, size: int) -> None:
    for c in range(len(pool.caps)):
        for k in range(held, size):
            group = pool.groups[c, k]
            pool.full[c, k] = group if pool.counts[c, group] >= pool.caps[c] else -1


@leaf_kernel
def _may_replace(pool: CandidatePool, slot: int, k: int) -> bool:
    """A candidate of a full group may replace only an entry of that group."""
    allowed = True
    for c in range(len(pool.caps)):
        allowed &= pool.full[c, k] < 0 or pool.full[c, k] == pool.groups[c, slot]
    return allowed


@leaf_kernel
def _worth(values: np.ndarray, held: int, least: float) -> float:
    total = least
    for slot in range(held):
        total += values[slot]
    return total


@vector_leaf
def _best_swap(
    pool: CandidatePool, pins: int, held: int, size: int, least: float, locked: int
) -> tuple[float, int, int]:
    """Return the factor that the best swap gains, the slot it empties and the entrant."""
    values, factors = pool.values, pool.factors
    total, first, last = _worth(values, held, least), np.uint64(held), np.uint64(size)
    best, leaving = 0.0, pins
    for slot in range(pins, held):
        rest, value, offered = max(total - values[slot], least), 0.0, factors
        for c in range(len(pool.caps)):
            group = pool.groups[c, slot]
            for k in range(first, last):
                pool.scratch[k] = offered[k] * ((pool.full[c, k] < 0) | (pool.full[c, k] == group))
            offered = pool.scratch
        for k in range(first, last):
            value = max(value, (rest + values[k]) * offered[k])
        if value > best * factors[slot] and slot != locked:
            best, leaving = value / factors[slot], slot
    rest, top, entering = max(total - values[leaving], least), -1.0, held
    for k in range(held, size):
        if (rest + values[k]) * factors[k] > top and _may_replace(pool, leaving, k):
            top, entering = (rest + values[k]) * factors[k], k
    return best / total, leaving, entering


@leaf_kernel
def _exchange(pool: CandidatePool, a: int, b: int) -> None:
    pool.products[a], pool.products[b] = pool.products[b], pool.products[a]
    for column in pool.values, pool.prices, pool.factors:
        column[a], column[b] = column[b], column[a]
    for c in range(len(pool.caps)):
        pool.groups[c, a], pool.groups[c, b] = pool.groups[c, b], pool.groups[c, a]


@leaf_kernel
def _swap(pool: CandidatePool, slot: int, k: int, held: int, size: int) -> None:
    for c in range(len(pool.caps)):
        pool.counts[c, pool.groups[c, slot]] -= 1
        pool.counts[c, pool.groups[c, k]] += 1
    _exchange(pool, slot, k)
    _mark_full(pool, held, size)


@inner_kernel
def _try_chain(pool: CandidatePool, pins: int, held: int, size: int, least: float) -> None:
    """Force the swap that looks best to first order, improve around it, and keep it if it pays.

    A large product is often worth its price only after several middling ones have gone, and the
    reverse. No single swap gets there.
    """
    total = _worth(pool.values, held, least)
    slot, entrant, low, high = pins, held, np.inf, -np.inf
    for k in range(size - 1, pins - 1, -1):
        share = pool.values[k] / total
        value = (share if share < 1 else 1 + np.log(share)) + pool.prices[k]
        if k >= held and value >= high:
            entrant, high = k, value
        elif k < held and value <= low and _may_replace(pool, k, entrant):
            slot, low = k, value
    if high <= low:
        return
    gain = pool.factors[entrant] / pool.factors[slot] / total
    _swap(pool, slot, entrant, held, size)
    gain *= _worth(pool.values, held, least)
    undo = [(slot, entrant)]
    for _ in range(PARAMS.chain):
        step, leaving, entering = _best_swap(pool, pins, held, size, least, slot)
        if step <= _GAIN:
            break
        _swap(pool, leaving, entering, held, size)
        undo.append((leaving, entering))
        gain *= step
    if gain <= _GAIN:
        for a, b in undo[::-1]:
            _swap(pool, a, b, held, size)


@leaf_kernel
def restart_target(
    pool: CandidatePool, pins: int, held: int, size: int, best_price: float
) -> tuple[float, int]:
    """Return the worth of a list of another kind that may be better, or 0, and its main product.

    Where a few products are worth many others, a list either holds one of them beside well-paid
    fillers, or many middling ones, and swaps seldom lead from one kind to the other. A list of
    middling products gives up prices of about 1 in all, which tells what it must be worth.
    """
    values, prices = pool.values, pool.prices
    total, forgone = _worth(values, held, 0.0), 0.0
    for slot in range(pins, held):
        forgone += max(0.0, best_price - prices[slot])
    if forgone > PARAMS.dominant:
        return total * np.exp(1 - min(forgone, 12.0)), NOTHING
    hope, main = total * np.exp(best_price - forgone), NOTHING
    for k in range(held, size):
        if values[k] > total and values[k] * pool.factors[k] > hope:
            hope, main = values[k] * pool.factors[k], k
    return (0.0 if main == NOTHING else values[main]), main


@inner_kernel
def restart(
    pool: CandidatePool, pins: int, held: int, size: int, least: float, worth: float, main: int
) -> None:
    """Build greedily a list of about that `worth`, around `main` if given. Keep the better one."""
    values, prices, terms = pool.values, pool.prices, np.full(size, -np.inf)
    for k in range(pins, size):
        share = values[k] / worth
        if k == main:
            terms[k] = np.inf
        elif share < 0.5:
            terms[k] = share / (1 + share / 2) + prices[k]
    before = np.log(_worth(values, held, least)) + prices[:held].sum()
    kept = pool.products[:size].copy(), values[:size].copy(), prices[:size].copy()
    groups, filled = pool.groups[:, :size].copy(), pins
    _count_groups(pool, pins, 1)
    while filled < held:
        k, room = filled + int(terms[filled:].argmax()), True
        if terms[k] == -np.inf:
            break
        for c, cap in enumerate(pool.caps):
            room &= pool.groups[c, k] < 0 or pool.counts[c, pool.groups[c, k]] < cap
        terms[k] = terms[filled] if room else -np.inf
        if room:
            _exchange(pool, filled, k)
            for c in range(len(pool.caps)):
                pool.counts[c, pool.groups[c, filled]] += 1
            filled += 1
    _count_groups(pool, filled, -1)
    if filled == held:
        improve(pool, pins, held, size, least)
        if np.log(_worth(values, held, least)) + prices[:held].sum() - before > _GAIN - 1:
            return
    for k in range(size):
        pool.products[k], values[k], prices[k] = kept[0][k], kept[1][k], kept[2][k]
        for c in range(len(pool.caps)):
            pool.groups[c, k] = groups[c, k]
    improve(pool, pins, held, size, least)
