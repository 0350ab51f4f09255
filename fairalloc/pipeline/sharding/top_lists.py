"""Top lists: what each reseller would list, within the rules of a list, if nothing else counted."""

import numpy as np
import pyarrow as pa

from fairalloc.allocation.blocks import blocks
from fairalloc.allocation.constraints.rules import NOTHING, PairSet, pairs_from
from fairalloc.allocation.search.favourites import favourites
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard, as_list_array
from fairalloc.pipeline.sharding.stats import Arrays, map_shards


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


def best_lists(shard: Shard, keep: int = 0) -> tuple[PairSet, PairSet, PairSet]:
    """Return the top lists, their steady form, and the `keep` best unpinned entries of that.

    In the steady form, an entry of the previous list stays unless another is better by
    ``min_gain`` of that list's worth.
    """
    top, steady, min_gain = TopListFinder(shard), TopListFinder(shard), shard.config.min_gain
    steady = steady if min_gain else top
    rules, kept = shard.user_rules, np.full((shard.size, keep), NOTHING)
    previous = shard.pairs("previous")
    if min_gain:  # only what the rules still allow
        resellers, products = pairs_of(pinned_lists(shard.limits(), rules, previous))
        previous = pairs_from(resellers, products, shard.size)
    for some, rows in blocks(shard.utilities(), rules):
        best = top.watch(some, rows)
        if min_gain:
            old = previous.take(some)
            cells = old.resellers, old.products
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


def with_top_lists(job: Context, shards: Shards, keep_best: int) -> Shards:
    """Add the column ``top``, and with `keep_best` the column ``kept``, in one scoring pass."""
    schema = shards.schema
    for name in ["top", "kept"][: 1 + bool(keep_best)]:
        schema = schema.append(pa.field(name, pa.list_(pa.int32())))

    def add(shard: Shard, _: Arrays) -> pa.Table:
        top, _steady, kept = best_lists(shard, keep_best)
        table = shard.table.append_column("top", as_list_array(top))
        return table.append_column("kept", as_list_array(kept)) if keep_best else table

    shards.resellers.unpersist()  # only this pass reads them
    return shards.with_rows(job, map_shards(shards, add, schema))


def _as_pairs(items: np.ndarray) -> PairSet:
    resellers, slots = np.nonzero(items != NOTHING)
    return pairs_from(resellers, items[resellers, slots], len(items))
