"""A market in exposure, which finds near-optimal lists and the prices that support them.

This is the method of multipliers, applied to the products' bounds. In a sweep, each reseller in
turn improves its list against the prices. A product's price reacts at once to every list that
takes or drops it, by its stiffness, and after the sweep keeps what it has reached. Stiffness
starts high, so prices find their level; falls, so that small gains count; and rises again until
every product is within its bounds.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.bounds import Limits
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.lists import Lists, pairs_of
from fairalloc.allocation.market.response import (
    EXCLUDED,
    LANES,
    NOTHING,
    Pool,
    find_candidates,
    improve,
)

# Stiffness is a strength times the product's share of a list, divided by its exposure.
_FIRST, _SOFTEST, _LAST = 2.0, 0.1, 4.0
_SEARCHING = 0.7
# Then only the holders of products in excess trade, which spares them a blind repair.
_MENDING = np.geomspace(_LAST, 8 * _LAST, 12)
# A product's share is taken to be at least this much of a mean entry's.
_BASE_SHARE = 0.25
_LEEWAY = 0.1
_PRICE_LIMIT = 200.0
# A list worth nothing counts as this share of the reseller's best product.
_LEAST = 1e-12
# Below this many resellers a sweep costs so little that a unit of effort buys several.
_SMALL = 2000


class _Tariff(NamedTuple):
    prices: np.ndarray
    stiffness: np.ndarray
    floors: np.ndarray
    ceilings: np.ndarray


def trade(
    utility: np.ndarray, limits: Limits, lists: Lists, effort: int, seed: int, settle: bool = True
) -> np.ndarray:
    """Improve `lists` in place, and return each product's price in units of log utility.

    A positive price holds a product up at its floor, and a negative one down at its ceiling.
    The lists keep their bounds on length; a few products may end outside theirs. `lists.total`
    is left in the units of `utility`.

    Parameters
    ----------
    utility
        A float32 matrix.
    limits
        Its floors and ceilings may be fractions, as for a sample of a platform.
    settle
        False to skip the closing sweeps, which only the lists need.
    """
    resellers = len(utility)
    rng = np.random.default_rng(seed)
    least = np.maximum(utility.max(axis=1).astype(np.float64), 1e-22) * _LEAST
    floors = limits.min_resellers.astype(np.float64)
    ceilings = np.minimum(limits.max_resellers, floors + limits.max_products.sum() - floors.sum())
    # A ceiling of all resellers can't be broken, and must attract no price.
    ceilings = np.where((ceilings >= resellers) & (floors < resellers), 1e9, ceilings)
    searching, closing = _schedule(effort * min(8, max(1, _SMALL // resellers)))
    base_share = _BASE_SHARE / max(1.0, limits.max_products.mean())
    shares = _mean_shares(utility, lists, least)
    prices, targets = anchored(-shares, limits), np.clip(lists.exposure, floors, ceilings)
    history: list[np.ndarray] = []
    strengths = np.concatenate([searching, closing, _MENDING]) if settle else searching
    for sweep, strength in enumerate(strengths):
        shares = np.where(lists.exposure > 0, _mean_shares(utility, lists, least), shares)
        stiffness = strength * (shares + base_share) / np.maximum(targets, 1)
        # A free product may not swing far in one sweep either, or the level would overshoot.
        leeway = 1 + _LEEWAY * targets
        low, high = np.maximum(floors, targets - leeway), np.minimum(ceilings, targets + leeway)
        order, depths = rng.permutation(resellers), rng.uniform(-1, 1, resellers).clip(0)
        if sweep >= len(searching) + len(closing):
            order = order[_holds_any(lists, lists.exposure > targets + 0.5)[order]]
        tariff = _Tariff(prices, stiffness, low, high)
        changes = _sweep(utility, *limits[:2], lists, tariff, least, order, depths)
        prices, targets = _level(_Tariff(prices, stiffness, floors, ceilings), limits, lists)
        if len(history) < len(searching):
            history.append(prices)
        elif changes == 0 and (lists.exposure.clip(floors, ceilings) == lists.exposure).all():
            break
    return anchored(np.mean(history[len(history) * 3 // 4 :], axis=0), limits)


def _schedule(sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    searching = max(1, round(sweeps * _SEARCHING))
    return (
        np.geomspace(_FIRST, _SOFTEST, searching),
        np.geomspace(_SOFTEST, _LAST, sweeps - searching + 1)[1:],
    )


def _holds_any(lists: Lists, products: np.ndarray) -> np.ndarray:
    """Tell for each reseller whether it holds any of `products`, a mask."""
    held = np.arange(lists.items.shape[1]) < lists.length[:, None]
    return (products[lists.items] & held).any(axis=1)


def anchored(prices: np.ndarray, limits: Limits) -> np.ndarray:
    """Shift `prices` so that the last product to take a spare slot of full lists is at 0."""
    order = np.argsort(prices, kind="stable")
    room = np.cumsum((limits.max_resellers - limits.min_resellers)[order])
    spare = limits.max_products.sum() - limits.min_resellers.sum()
    last = np.searchsorted(room, spare - 1e-6)
    if last == len(order):  # the ceilings leave lists short
        return prices
    level = prices[order[last]]
    if (limits.min_products < limits.max_products).any():
        level = min(level, 0.0)  # lower prices would shorten the lists
    return prices - level


def _mean_shares(utility: np.ndarray, lists: Lists, least: np.ndarray) -> np.ndarray:
    """Return the mean share that each product has in the worth of the lists that hold it."""
    resellers, products = pairs_of(lists)
    values = utility[resellers, products].astype(np.float64)
    totals = np.bincount(resellers, values, len(least)) + least
    shares = np.bincount(products, values / totals[resellers], utility.shape[1])
    return shares / np.maximum(lists.exposure, 1)


def _level(tariff: _Tariff, limits: Limits, lists: Lists) -> tuple[np.ndarray, np.ndarray]:
    """Return the prices that the exposures have led to, and the exposures to aim for next.

    Full lists don't care if all prices shift together, so trading would take very long to find
    the level at which the products without a price use up exactly the spare slots. Bisection
    finds it at once.
    """
    prices, stiffness, floors, ceilings = tariff
    wanted = lists.exposure - prices / stiffness
    slots = lists.exposure.sum()
    low = high = 0.0
    if floors.sum() < slots < ceilings.sum() and slots == limits.max_products.sum():
        low, high = ((floors - wanted) * stiffness).min(), ((ceilings - wanted) * stiffness).max()
        high = min(high, ((floors + slots - wanted) * stiffness).max())
        while high - low > 1e-9:
            middle = (low + high) / 2
            if np.clip(wanted + middle / stiffness, floors, ceilings).sum() >= slots:
                high = middle
            else:
                low = middle
        if (limits.min_products < limits.max_products).any():
            high = min(high, 0.0)  # lower prices would shorten the lists
    wanted += high / stiffness
    targets = np.clip(wanted, floors, ceilings)
    return np.clip(stiffness * (targets - wanted), -_PRICE_LIMIT, _PRICE_LIMIT), targets


@kernel
def _next_price(tariff: _Tariff, exposure: np.ndarray, j: int) -> float:
    """Return what one more list gets for taking product j."""
    price, stiffness, count = tariff.prices[j], tariff.stiffness[j], exposure[j] + 0.5
    below = max(0.0, price - stiffness * (count - tariff.floors[j]))
    above = min(0.0, price - stiffness * (count - tariff.ceilings[j]))
    return min(max(below + above, -_PRICE_LIMIT), _PRICE_LIMIT)


@kernel
def _sweep(
    utility: np.ndarray,
    min_products: np.ndarray,
    max_products: np.ndarray,
    lists: Lists,
    tariff: _Tariff,
    least: np.ndarray,
    order: np.ndarray,
    depths: np.ndarray,
) -> int:
    """Let each reseller in `order` improve its list, and count the lists that changed.

    A depth from 0 to 1 says whether the reseller seeks candidates that are large against its
    whole list, or against the list without its largest entry.
    """
    items, length, totals, exposure = lists
    offers = np.empty(len(exposure), np.float32)
    for j in range(len(exposure)):
        offers[j] = _next_price(tariff, exposure, j)
    room = 2 * items.shape[1] + LANES
    pool = Pool(np.empty(room, np.int64), np.empty(room), np.empty(room), np.empty(room))
    members, values, prices, boosts = pool
    best, found = np.empty(LANES, np.float32), np.empty(LANES, np.int32)
    changes = 0
    for i in order:
        row, before, held = utility[i], length[i], max_products[i]
        size = held + before - min_products[i]
        members[:size] = NOTHING
        total, largest = least[i], 0.0
        for slot in range(before):
            j = members[slot] = items[i, slot]
            total += row[j]
            largest = max(largest, row[j])
            exposure[j] -= 1
            offers[j] = EXCLUDED
        rest = max(total - largest, total * 1e-4)
        weight = (total / rest) ** depths[i] / total
        find_candidates(row, np.float32(weight), offers, best, found)
        for lane in range(LANES):
            members[size] = found[lane]
            size += found[lane] != NOTHING
        for k in range(size):
            j = members[k]
            values[k] = 0.0 if j == NOTHING else row[j]
            prices[k] = 0.0 if j == NOTHING else _next_price(tariff, exposure, j)
            boosts[k] = np.exp(prices[k])
        improve(pool, held, size, least[i])
        for slot in range(before):
            offers[items[i, slot]] = _next_price(tariff, exposure, items[i, slot])
        after, total, changed = 0, 0.0, False
        for slot in range(held):
            j = members[slot]
            if j != NOTHING:
                changed |= items[i, after] != j
                items[i, after] = j
                after += 1
                total += values[slot]
                exposure[j] += 1
                offers[j] = _next_price(tariff, exposure, j)
        length[i], totals[i] = after, total
        changes += changed or after != before
    return changes
