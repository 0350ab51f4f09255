"""One reseller's answer to prices: a list with a high log utility plus sum of prices."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.jit import kernel, vector_kernel

#: How many candidates one scan yields.
LANES = 64
#: A price so low that its product is never a candidate.
EXCLUDED = np.float32(-1e30)
#: Stands for an empty slot, which lets a swap lengthen or shorten a list.
NOTHING = -1

_GAIN = 1 + 1e-9
_CHAIN = 6


class Pool(NamedTuple):
    """A list's entries followed by its candidates. `boosts` are the exponentials of `prices`."""

    products: np.ndarray
    values: np.ndarray
    prices: np.ndarray
    boosts: np.ndarray


@vector_kernel
def _scan_lanes(
    row: np.ndarray,
    weight: np.float32,
    prices: np.ndarray,
    first: int,
    best: np.ndarray,
    found: np.ndarray,
) -> None:
    for lane in range(min(LANES, len(row) - first)):
        j = np.uint64(first + lane)
        share = np.float32(row[j] * weight)
        # 1 + log(share), read off the float's bits to within 0.06.
        bits = np.float32(np.float32(share).view(np.int32))
        tamed = bits * np.float32(8.262958e-8) - np.float32(86.98997)
        value = min(share, max(tamed, np.float32(1.0))) + prices[j]
        found[lane] = np.int32(j) if value > best[lane] else found[lane]
        best[lane] = max(best[lane], value)


@vector_kernel
def find_candidates(
    row: np.ndarray, weight: np.float32, prices: np.ndarray, best: np.ndarray, found: np.ndarray
) -> None:
    """Put in `found` the best of every `LANES`-th product, from each possible start.

    A product that is a share z of the list counts z up to 1, 1 + log z beyond, plus its price.
    """
    best[:] = EXCLUDED / 2
    found[:] = NOTHING
    for first in range(0, len(row), LANES):
        _scan_lanes(row, weight, prices, first, best, found)


@vector_kernel
def _best_entry(rest: float, values: np.ndarray, boosts: np.ndarray, start: int, end: int) -> float:
    best = 0.0
    for k in range(np.uint64(start), np.uint64(end)):
        best = max(best, (rest + values[k]) * boosts[k])
    return best


@kernel
def _worth(values: np.ndarray, held: int, least: float) -> float:
    total = least
    for slot in range(held):
        total += values[slot]
    return total


@kernel
def _best_swap(
    values: np.ndarray, boosts: np.ndarray, held: int, size: int, least: float, locked: int
) -> tuple[float, int, int]:
    """Return the factor that the best swap gains, the slot it empties and the entrant."""
    total = _worth(values, held, least)
    best, leaving = 0.0, 0
    for slot in range(held):
        value = _best_entry(max(total - values[slot], least), values, boosts, held, size)
        if value > best * boosts[slot] and slot != locked:
            best, leaving = value / boosts[slot], slot
    rest, top, entering = max(total - values[leaving], least), -1.0, held
    for k in range(held, size):
        if (rest + values[k]) * boosts[k] > top:
            top, entering = (rest + values[k]) * boosts[k], k
    return best / total, leaving, entering


@kernel
def _swap(pool: Pool, a: int, b: int) -> None:
    pool.products[a], pool.products[b] = pool.products[b], pool.products[a]
    pool.values[a], pool.values[b] = pool.values[b], pool.values[a]
    pool.prices[a], pool.prices[b] = pool.prices[b], pool.prices[a]
    pool.boosts[a], pool.boosts[b] = pool.boosts[b], pool.boosts[a]


@kernel
def improve(pool: Pool, held: int, size: int, least: float) -> None:
    """Swap candidates into the first `held` places while that pays.

    `least` is added to the list's worth, so that a worthless list still has a logarithm.
    """
    if not 0 < held < size:
        return
    for _ in range(2 * held):
        gain, leaving, entering = _best_swap(pool.values, pool.boosts, held, size, least, NOTHING)
        if gain <= _GAIN:
            break
        _swap(pool, leaving, entering)
    _try_chain(pool, held, size, least)


@kernel
def _try_chain(pool: Pool, held: int, size: int, least: float) -> None:
    """Force the swap that looks best to first order, mend around it, and keep it if it pays.

    A large product is often worth its price only after several middling ones have gone, and the
    reverse. No single swap gets there.
    """
    total = _worth(pool.values, held, least)
    slot, entrant, low, high = 0, held, np.inf, -np.inf
    for k in range(size):
        share = pool.values[k] / total
        value = (share if share < 1 else 1 + np.log(share)) + pool.prices[k]
        if k < held and value < low:
            slot, low = k, value
        elif k >= held and value > high:
            entrant, high = k, value
    if high <= low:
        return
    gain = pool.boosts[entrant] / pool.boosts[slot] / total
    _swap(pool, slot, entrant)
    gain *= _worth(pool.values, held, least)
    undo = [(slot, entrant)]
    for _ in range(_CHAIN):
        step, leaving, entering = _best_swap(pool.values, pool.boosts, held, size, least, slot)
        if step <= _GAIN:
            break
        _swap(pool, leaving, entering)
        undo.append((leaving, entering))
        gain *= step
    if gain <= _GAIN:
        for a, b in undo[::-1]:
            _swap(pool, a, b)
