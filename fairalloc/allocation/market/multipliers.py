"""The method of multipliers for one set of bounds: the products' or the suppliers'."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits, Range
from fairalloc.allocation.jit import leaf_kernel, vector_kernel
from fairalloc.allocation.market.params import PARAMS

_NO_CEILING = 1e12


class Multipliers(NamedTuple):
    """During a sweep, a price moves by its `penalty` for each of its `counts` beyond its bounds."""

    prices: np.ndarray
    penalty: np.ndarray
    floors: np.ndarray
    ceilings: np.ndarray
    highest: np.ndarray
    counts: np.ndarray


@leaf_kernel
def next_price(multipliers: Multipliers, k: int, ahead: int) -> float:
    """Return what a list is paid for one more entry of k, if `ahead` others come first."""
    prices, penalty, floors, ceilings, highest, counts = multipliers
    count = counts[k] + ahead + 0.5
    below = max(0.0, prices[k] - penalty[k] * (count - floors[k]))
    above = min(0.0, prices[k] - penalty[k] * (count - ceilings[k]))
    return min(max(below + above, -PARAMS.price_limit), highest[k])


class BoundPrices:
    """The prices of some bounds, and the counts to aim for, from one sweep to the next.

    Parameters
    ----------
    counts
        The entries of each product, or supplier. The sweeps change this array in place.
    bounds, most
        Its bounds, which may be fractions, and the most that any lists could give it.
    prices, shares
        To start from: its price, and the mean share that its entries have in their lists' worth.
    elastic
        Marks the floors that may be out of reach, whose prices must not grow without end.
    """

    def __init__(
        self,
        limits: Limits,
        counts: np.ndarray,
        bounds: Range,
        most: int,
        prices: np.ndarray,
        shares: np.ndarray,
        elastic: np.ndarray,
    ) -> None:
        floors, ceilings = bounds
        self._floors, self._elastic = floors.astype(np.float64), elastic
        self._slots = limits.max_products.sum()
        self._may_shorten = (limits.min_products < limits.max_products).any()
        self._base_share = PARAMS.base_share / max(1, limits.max_products.mean())
        ceilings = np.minimum(ceilings, floors + max(0, self._slots - floors.sum()))
        # A ceiling that can't be broken must attract no price.
        self._ceilings = np.where((ceilings >= most) & (floors < most), _NO_CEILING, ceilings)
        self.counts, self.prices, self._shares = counts, prices, shares
        self._targets = np.clip(counts, self._floors, self._ceilings)

    @property
    def kept(self) -> bool:
        """Whether every count is within its bounds."""
        return bool((self.counts.clip(self._floors, self._ceilings) == self.counts).all())

    @property
    def repairing_share(self) -> np.ndarray:
        """The share of each one's holders who should trade, so that its excess goes."""
        each = np.interp(self._shares, [0, PARAMS.valuable], PARAMS.repairers)
        return each * np.rint(self.counts - self._targets) / np.maximum(self.counts, 1)

    def multipliers(self, strength: float, trust_region: float) -> Multipliers:
        """Return the terms of the next sweep."""
        targets = self._targets
        penalty = strength * (self._shares + self._base_share) / np.maximum(targets, 1)
        # A count within its bounds may not move far either, or the prices' level would overshoot.
        step = 1 + trust_region * targets
        low, high = ((targets + d).clip(self._floors, self._ceilings) for d in (-step, step))
        highest = np.full(len(targets), PARAMS.price_limit)
        if self._elastic.any():
            usual = np.quantile(self.prices, 0.9, method="lower").clip(0)
            highest[self._elastic] = min(usual + PARAMS.stock_floor_premium, PARAMS.price_limit)
        return Multipliers(self.prices, penalty, low, high, highest, self.counts)

    def update(self, used: Multipliers, shares: np.ndarray, seen: np.ndarray) -> None:
        """Keep the prices that a sweep reached, in which `seen` entries had these summed `shares`.

        Full lists don't care if all prices shift together, so sweeps would take very long to find
        the level at which what has no price uses up exactly the spare slots. Bisection finds it.
        """
        self._shares = np.where(seen > self.counts / 2, shares / np.maximum(seen, 1), self._shares)
        used = used._replace(floors=self._floors, ceilings=self._ceilings)
        slots, level = self.counts.sum(), 0.0
        if self._floors.sum() < slots < self._ceilings.sum() and slots == self._slots:
            level = _clearing_level(used, slots)
            if self._may_shorten:
                level = min(level, 0.0)  # lower prices would shorten the lists
        free = self.counts + (level - used.prices) / used.penalty
        targets = np.minimum(
            free.clip(used.floors, used.ceilings), free + used.highest / used.penalty
        )
        self._targets = targets.clip(0)
        self.prices = np.maximum(used.penalty * (targets - free), -PARAMS.price_limit)


@vector_kernel
def _clearing_level(multipliers: Multipliers, slots: int) -> float:
    """Return the shift of all prices at which the counts to aim for add up to `slots`."""
    prices, penalty, floors, ceilings, highest, counts = multipliers
    low, high = 1e300, -1e300
    for k in range(len(prices)):
        low = min(low, prices[k] + (floors[k] - counts[k]) * penalty[k])
        high = max(high, prices[k] + (min(ceilings[k], floors[k] + slots) - counts[k]) * penalty[k])
    while high - low > 1e-9 + 1e-15 * abs(high):
        middle, total = (low + high) / 2, 0.0
        for k in range(len(prices)):
            free = counts[k] + (middle - prices[k]) / penalty[k]
            total += min(max(free, floors[k]), ceilings[k], free + highest[k] / penalty[k])
        low, high = (low, middle) if total >= slots else (middle, high)
    return high
