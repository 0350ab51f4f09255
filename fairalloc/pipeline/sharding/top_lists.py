"""Top lists: what each reseller would list, within the rules of a list, if nothing else counted."""

from collections.abc import Callable

import numpy as np

from fairalloc.allocation.blocks import blocks
from fairalloc.allocation.constraints.rules import NOTHING, PairSet, pairs_from
from fairalloc.allocation.search.favourites import favourites
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.pipeline.sharding.shard import Shard

#: Returns the top lists of some resellers from their rows of utilities.
BestOf = Callable[[np.ndarray, np.ndarray], np.ndarray]
_Close = Callable[[np.ndarray, np.ndarray, BestOf], np.ndarray]


class TopListFinder:
    """Finds a shard's top lists from blocks of utilities, which any pass over them can show it."""

    def __init__(self, shard: Shard) -> None:
        self._rules, self._lengths = (
            shard.user_rules,
            shard.lengths.ceilings.clip(max=len(shard.data)),
        )
        self._items = np.full((shard.size, max(1, self._lengths.max())), NOTHING)

    def watch(self, some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Find the lists of the resellers `some` from their `rows`, and return them."""
        best = favourites(rows, some, self._rules, self._lengths[some])
        self._items[some, : best.shape[1]] = best
        return self._items[some]

    @property
    def lists(self) -> PairSet:
        """The lists found so far."""
        return _as_pairs(self._items)


def best_lists(
    shard: Shard,
    keep: int = 0,
    close: _Close | None = None,
    watch: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> tuple[PairSet, PairSet, PairSet]:
    """Return the top lists, their steady form, and the `keep` best unpinned entries of that.

    In the steady form, an entry of the previous list stays unless another is better by
    ``min_gain`` of that list's worth. `close` may close further pairs on the way, and `watch` is
    then shown each block's rows and top lists.
    """
    top, steady, min_gain = TopListFinder(shard), TopListFinder(shard), shard.config.min_gain
    steady = steady if min_gain else top
    rules, kept = shard.user_rules, np.full((shard.size, keep), NOTHING)
    previous = shard.steady
    if min_gain:  # only what the rules still allow
        resellers, products = pairs_of(pinned_lists(shard.limits(), rules, previous))
        previous = pairs_from(resellers, products, shard.size)
    for some, rows in blocks(shard.utilities(), rules):
        best = close(some, rows, top.watch) if close else top.watch(some, rows)
        if watch:
            watch(rows, best)
        if min_gain:
            old = previous.take(some)
            still_open = rows[old.resellers, old.products] >= 0
            cells = old.resellers[still_open], old.products[still_open]
            rows[cells] += min_gain * np.bincount(cells[0], rows[cells], len(some))[cells[0]]
            best = steady.watch(some, rows)
        values = np.where(best == NOTHING, 0, np.take_along_axis(rows, best, 1))
        order = np.argsort(-values, axis=1, kind="stable")[:, :keep]
        chosen = np.where(values > 0, best, NOTHING)
        kept[some, : order.shape[1]] = np.take_along_axis(chosen, order, 1)
    resellers, slots = np.nonzero(kept != NOTHING)
    pinned = rules.pinned.holds(resellers, kept[resellers, slots])
    kept[resellers[pinned], slots[pinned]] = NOTHING
    return top.lists, steady.lists, _as_pairs(kept)


def _as_pairs(items: np.ndarray) -> PairSet:
    resellers, slots = np.nonzero(items != NOTHING)
    return pairs_from(resellers, items[resellers, slots], len(items))
