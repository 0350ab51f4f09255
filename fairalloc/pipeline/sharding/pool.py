"""Change the lists of a pool of resellers from several shards, in one task.

The lists of all others stand, and count for the bounds and the stock.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from fairalloc.allocation.constraints.rules import (
    NOTHING,
    PairSet,
    as_masks,
    pairs_from,
    products_of,
)
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists, may_take, swap
from fairalloc.allocation.search.repair import InfeasibleCut
from fairalloc.engine.arrow import apply_in_arrow, to_arrow
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard, as_list_array
from fairalloc.pipeline.sharding.stats import Arrays, ShardStats, map_shards

#: By shard, and then by place in it: the lists that pools have changed.
Edits = dict[int, dict[int, np.ndarray]]

_FLAGS = pa.list_(pa.bool_())
_CUT = pa.struct(
    {"rising": pa.bool_(), "products": _FLAGS, "suppliers": _FLAGS, "proven": pa.bool_()}
)
_MEMBER = pa.struct({"shard": pa.int32(), "row": pa.int64(), "changed_to": pa.list_(pa.int32())})
_RESULT = pa.schema(
    {
        "exposure": pa.list_(pa.int64()),
        "utility": pa.list_(pa.float64()),
        "cuts": pa.list_(_CUT),
        "members": pa.list_(_MEMBER),
    }
)


@dataclass(frozen=True, eq=False)
class ScopeLists:
    """A scope's lists: those that its `shards` have `written`, with the `edits` since.

    Attributes
    ----------
    exposure, utility
        By product: its places on active resellers' lists, and its `stock_used` on all lists.
    cuts
        What the last pool could not mend.
    pool
        By shard, the places of the resellers in that pool.
    """

    shards: Shards
    written: ShardStats
    scope: int
    exposure: np.ndarray
    utility: np.ndarray
    cuts: list[InfeasibleCut] = field(default_factory=list)
    pool: dict[int, list[int]] = field(default_factory=dict)
    edits: Edits = field(default_factory=dict)

    def members(self, idle: bool) -> list[int]:
        """Return the numbers of the active shards, or of the idle ones. No pool mixes the two."""
        shards = self.shards
        return (np.flatnonzero(shards.idle) if idle else shards.active_in(self.scope)).tolist()


def change_pool(
    state: ScopeLists,
    numbers: list[int],
    choose: Callable[[Shard, PairSet], np.ndarray],
    change: Callable[[Shard, PairSet], tuple[PairSet, list[InfeasibleCut]]],
) -> ScopeLists | None:
    """Return the scope's lists after a pool has changed its own, or None if nobody joins it.

    Both functions are given resellers with their lists. `choose` marks who joins from each of the
    shards with these `numbers`, and `change` returns the new lists and what they still break.
    """
    config, edits = state.shards.config, state.edits
    exposure, utility, called = state.exposure, state.utility, F.col("shard").isin(numbers)
    shards = state.shards.without("since", "sold", *state.shards.stored_only)
    shards = replace(shards, resellers=shards.resellers.where(called))
    schema = shards.schema.append(pa.field("row", pa.int64()))
    schema = schema.append(pa.field("listed", pa.list_(pa.int32())))

    def volunteer(shard: Shard, arrays: Arrays) -> pa.Table:
        pairs = edited(arrays, edits.get(shard.number, {}))
        rows = np.flatnonzero(choose(shard, pairs))
        table = _with_kept_among(shard, pairs).take(rows).append_column("row", pa.array(rows))
        return table.append_column("listed", as_list_array(pairs.take(rows)))

    def apply(rows: pa.Table) -> pa.Table:
        pool = Shard(rows, config)
        before = pool.pairs("listed")
        after, cuts = change(pool, before)
        members = pool.table.select(["shard", "row"]).to_pylist()
        for i, member in enumerate(members):
            if not np.array_equal(listed := products_of(after, i), products_of(before, i)):
                member["changed_to"] = listed
        found = {
            "exposure": exposure - pool.exposure(before) + pool.exposure(after),
            "utility": (utility - pool.stock_used(before)).clip(0) + pool.stock_used(after),
            "cuts": [cut._asdict() for cut in cuts],
            "members": members,
        }
        return pa.Table.from_pylist([found], _RESULT)

    written = replace(state.written, frame=state.written.frame.where(called))
    pool = map_shards(shards, volunteer, schema, written).groupBy(F.lit("all"))
    for found in to_arrow(apply_in_arrow(pool, apply, _RESULT)).to_pylist():
        members: dict[int, list[int]] = {}
        after = {number: dict(own) for number, own in edits.items()}
        for member in found["members"]:
            members.setdefault(member["shard"], []).append(member["row"])
            if (listed := member["changed_to"]) is not None:
                after.setdefault(member["shard"], {})[member["row"]] = np.array(listed, np.int32)
        cuts = [
            InfeasibleCut(**cut | {n: np.array(cut[n], bool) for n in ("products", "suppliers")})
            for cut in found["cuts"]
        ]
        state = replace(state, cuts=cuts, pool=members, edits=after)
        return replace(
            state, exposure=np.array(found["exposure"]), utility=np.array(found["utility"])
        )
    return None


def edited(arrays: Arrays, edits: dict[int, np.ndarray]) -> PairSet:
    """Return the lists that a shard wrote, with its `edits`."""
    lists = PairSet(arrays["starts"], arrays["products"])
    if not edits:
        return lists
    same = ~np.isin(lists.resellers, list(edits))
    owners = np.repeat(list(edits), [len(one) for one in edits.values()])
    products = np.concatenate([lists.products[same], *edits.values()])
    return pairs_from(np.append(lists.resellers[same], owners), products, len(lists.starts) - 1)


def as_listed(job: Context, shards: Shards, written: ShardStats, edits: Edits) -> Shards:
    """Return shards that ask no more than their lists hold.

    Kept entries that had to go are taken out, and a short list's length is in ``shortened_to``.
    """
    schema = shards.schema.append(pa.field("shortened_to", pa.int32()))

    def update(shard: Shard, arrays: Arrays) -> pa.Table:
        lists = edited(arrays, edits.get(shard.number, {}))
        lengths = np.diff(lists.starts).astype(np.int32)
        short = pa.array(lengths, mask=lengths >= shard.lengths.floors)
        return _with_kept_among(shard, lists).append_column("shortened_to", short)

    return shards.with_rows(job, map_shards(shards, update, schema, written))


def _with_kept_among(shard: Shard, lists: PairSet) -> pa.Table:
    """Return a shard's rows without the kept entries that are no longer on its `lists`."""
    if not shard.has("kept"):
        return shard.table
    kept, place = shard.pairs("kept"), shard.table.column_names.index("kept")
    stays = lists.holds(kept.resellers, kept.products)
    kept = pairs_from(kept.resellers[stays], kept.products[stays], shard.size)
    return shard.table.set_column(place, "kept", as_list_array(kept))


def top_up(pool: Shard, problem: Problem, lists: Lists, used: np.ndarray) -> None:
    """Lengthen the lists that are too short with what still fits, the least use of stock first.

    `used` is the stock that is taken, by these lists too, and is kept up to date.
    """
    data, shortest = pool.data, pool.shortest
    stock = np.inf if problem.max_utility is None else problem.max_utility
    for i in np.flatnonzero(lists.length < shortest).tolist():
        products = np.flatnonzero(as_masks(problem.rules, np.array([i]))[0])
        needs = np.zeros(len(data))
        if data.has_stock:
            units = pool.expected_units(np.full(len(products), i), products)
            needs[products] = units * data.scored_revenue[products]
        able = (used + needs <= stock) & (lists.exposure < problem.limits.max_resellers)
        for j in sorted(products[able[products]], key=needs.__getitem__):
            if lists.length[i] == shortest[i]:
                break
            if _supplier_has_room(problem, lists, j) and may_take(
                problem.rules, lists, i, j, NOTHING
            ):
                swap(lists, i, NOTHING, j)
                used[j] += needs[j]


def _supplier_has_room(problem: Problem, lists: Lists, product: int) -> bool:
    if (suppliers := problem.suppliers) is None:
        return True
    own = suppliers.of_product[product]
    return lists.exposure[suppliers.of_product == own].sum() < suppliers.max_entries[own]
