"""Fill the free slots of some lists, within their rules and at a run's prices.

Lists are the rows of a matrix of product numbers, with `FREE` in an empty slot.
"""

import numpy as np

from fairalloc.runs.prices import StoredPrices
from fairalloc.runs.rules import FREE, ResellerRules, StoredRules

_SWAP_ROUNDS = 3
# Stands in for the worth of an empty list, whose logarithm is not finite.
_LEAST_WORTH = 1e-20


class ListBuilder:
    """Completes the lists of a block of resellers, who have a row each in `utility` and `own`."""

    def __init__(
        self,
        rules: StoredRules,
        prices: StoredPrices,
        own: list[ResellerRules],
        utility: np.ndarray,
        lift: np.ndarray | None,
        active: np.ndarray,
    ) -> None:
        self._rules, self._prices = rules, prices
        self._utility = utility if lift is None else utility * lift
        self._open = np.stack([one.open for one in own])
        self._barred = prices.sold_out | (prices.barred & active[:, None])
        self._least, self._most = np.array([(one.min_products, one.max_products) for one in own]).T
        self._bonus = self._utility * prices.per_money
        if lift is not None:
            self._bonus += (self._utility - utility) * prices.stock_price
        # An idle reseller's entries count for no floor or ceiling.
        self._bonus[slice(None) if active.all() else active] += prices.per_list
        self._within_ceilings = ~prices.at_ceiling | ~active[:, None]

    def build(
        self, stored: np.ndarray, gone: np.ndarray, keep_best: int, keep_ranks: bool
    ) -> np.ndarray:
        """Replace the closed and `gone` entries, and fill the empty lists. Rank them best first.

        With `keep_ranks`, new entries come last, so that none pushes a campaign's entry down.
        """
        sizes = _sizes(stored)
        lengths = np.where(sizes, np.maximum(sizes, self._least), self._most)
        lists = np.full((len(stored), max(stored.shape[1], lengths.max(), 1)), FREE)
        lists[:, : stored.shape[1]] = stored
        lists[gone[lists] | ~np.take_along_axis(self._open, lists, 1)] = FREE
        staying = lists != FREE
        self._open &= ~(gone | self._barred)

        if keep_best:
            self._add_best(lists, lengths, keep_best)
        fixed = lists != FREE
        self._fill(lists, lengths, np.where(sizes, lengths, self._least))
        for _ in range(_SWAP_ROUNDS):
            if not self._swap(lists, (lists != FREE) & ~fixed):
                break
            self._fill(lists, self._least, self._least)  # under several caps, swaps can make room

        # The stored entries keep their order, even where rounding scores two of them otherwise.
        worth = self._worth(lists, -np.inf)
        in_order = np.minimum.accumulate(np.where(staying, worth, np.inf), axis=1)
        order = np.argsort(
            -np.where(staying, np.inf if keep_ranks else in_order, worth), axis=1, kind="stable"
        )
        return np.take_along_axis(lists, order, 1)

    def _worth(self, lists: np.ndarray, if_free: float) -> np.ndarray:
        return np.where(lists == FREE, if_free, np.take_along_axis(self._utility, lists, 1))

    def _add_best(self, lists: np.ndarray, lengths: np.ndarray, count: int) -> None:
        """Give free slots to those of a reseller's best `count` that its list lacks."""
        rules, free = (
            self._rules,
            self._open & self._within_ceilings & (self._prices.stock_price <= 0),
        )
        # Most lists have `count` entries that are better than any product that could join them.
        rival = (self._utility * (free & rules.fitting(lists))).max(axis=1)
        better = (self._worth(lists, -np.inf) >= rival[:, None]).sum(axis=1)
        for row in np.flatnonzero((better < count) & (rival > 0) & (_sizes(lists) < lengths)):
            utility, held = self._utility[row], lists[row][lists[row] != FREE].tolist()
            best = rules.fill(utility, free[row] | rules.mask(held), [], count)
            added = rules.fill(utility, rules.mask(best), held, lengths[row])[len(held) :]
            lists[row, np.flatnonzero(lists[row] == FREE)[: len(added)]] = added

    def _fill(self, lists: np.ndarray, lengths: np.ndarray, even_at_a_loss: np.ndarray) -> None:
        """Add entries up to `lengths`. Beyond the length `even_at_a_loss`, each must gain."""
        rows = np.arange(len(lists))
        while len(rows := rows[_sizes(lists[rows]) < lengths[rows]]):
            products, gains = self._best_additions(lists, rows)
            wanted = (gains >= 0) | (_sizes(lists[rows]) < even_at_a_loss[rows])
            found = wanted & (products != FREE)
            rows = rows[found]
            lists[rows, (lists[rows] == FREE).argmax(axis=1)] = products[found]

    def _swap(self, lists: np.ndarray, added: np.ndarray) -> bool:
        """Choose each added entry again, since the first were chosen for a poorer list.

        Return whether any has changed.
        """
        before, added = lists.copy(), added & (added.sum(axis=1, keepdims=True) > 1)
        for slot in np.flatnonzero(added.any(axis=0)):
            rows = np.flatnonzero(added[:, slot])
            lists[rows, slot] = FREE
            products, _ = self._best_additions(lists, rows)
            lists[rows, slot] = np.where(products == FREE, before[rows, slot], products)
        return bool((lists != before).any())

    def _best_additions(self, lists: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find for some rows the product that adds most to log utility and prices, and how much."""
        some = slice(None) if len(rows) == len(lists) else rows  # a slice copies nothing
        candidates = self._open[some] & self._rules.fitting(lists[some])
        preferred = candidates & self._within_ceilings[some]
        # A ceiling is passed only to reach min_products.
        stuck = ~preferred.any(axis=1) & (_sizes(lists[some]) < self._least[some])
        preferred[stuck] = candidates[stuck]

        worth = np.maximum(self._worth(lists, 0)[some].sum(axis=1), _LEAST_WORTH)
        gains = self._utility[some] * (1 / worth[:, None]).astype(np.float32)
        gains += 1
        np.log(gains, out=gains)
        gains += self._bonus[some]
        np.putmask(gains, ~preferred, -np.inf)
        best = gains.argmax(axis=1)
        at = np.arange(len(rows)), best
        return np.where(preferred[at], best, FREE), gains[at]


def _sizes(lists: np.ndarray) -> np.ndarray:
    return (lists != FREE).sum(axis=1)
