"""Repair across shards: bring within their bounds the products that the shards left outside.

A pool of resellers from all shards swaps entries in one task. If that is not enough, every
reseller is asked whether a swap of its own would help, and some who say so join the pool. When
nobody can, no lists at all could keep the bounds, unless stock or several caps are in the way.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from fairalloc.allocation.constraints.rules import PairSet, pairs_from, products_of
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.allocation.search.repair import InfeasibleCut, can_help, repair, violations
from fairalloc.engine.arrow import apply_in_arrow, to_arrow
from fairalloc.pipeline.bounds.scope import Floors, Scope
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard, as_list_array
from fairalloc.pipeline.sharding.stats import Arrays, ShardStats, map_shards

#: By shard, and then by place in it: the lists that the repair changed.
Edits = dict[int, dict[int, np.ndarray]]
# How many resellers a round calls for each cut, and for each place that is wrong.
_CALLED, _PER_FAULT, _MOST_CALLED = 2_000, 4, 20_000
# The first round mostly does, so it spares all but this many shards the trip to Python.
_FIRST_SHARDS = 2
# Without a proof to end on, so many rounds are tried: for derived floors, and for the user's.
_UNPROVEN_ROUNDS = 2, 6

_FLAGS = pa.list_(pa.bool_())
_CUT = pa.struct(
    {"rising": pa.bool_(), "products": _FLAGS, "suppliers": _FLAGS, "proven": pa.bool_()}
)
_MEMBER = pa.struct({"shard": pa.int32(), "row": pa.int64(), "changed_to": pa.list_(pa.int32())})
_ROUND = pa.schema(
    {
        "exposure": pa.list_(pa.int64()),
        "utility": pa.list_(pa.float64()),
        "cuts": pa.list_(_CUT),
        "members": pa.list_(_MEMBER),
    }
)


@dataclass(frozen=True, eq=False)
class RepairState:
    """A scope's lists during the repair.

    Attributes
    ----------
    exposure, utility
        By product: its places on active resellers' lists, and its worth on all lists.
    cuts
        What the last round could not mend.
    pool
        By shard, the places of the resellers in the pool.
    moved_kept
        Whether the `edits` were free to drop what ``rules.keep_best`` holds.
    """

    exposure: np.ndarray
    utility: np.ndarray
    cuts: list[InfeasibleCut] = field(default_factory=list)
    pool: dict[int, list[int]] = field(default_factory=dict)
    edits: Edits = field(default_factory=dict)
    moved_kept: bool = False


def repair_across_shards(
    shards: Shards, lists: ShardStats, number: int, scope: Scope, state: RepairState
) -> RepairState:
    """Repair the scope with this `number`. Cuts remain only if the user's bounds can't be kept.

    Turns that find no place wait for another night, and then derived floors give way.
    """
    data, members = shards.data, shards.active_in(number).tolist()
    fallbacks: list[Floors] = []
    for floors in map(Floors, scope.products.fallbacks, scope.suppliers.fallbacks):
        if not fallbacks or not all(map(np.array_equal, floors, fallbacks[-1])):
            fallbacks.append(floors)
    for floors in fallbacks:
        bounds, state, rounds = scope.problem(data, floors), replace(state, cuts=[]), 0
        while faults := violations(bounds, state.exposure, state.utility):
            asked = state.cuts + faults + _using_stock(scope, faults)
            if not rounds:
                asked += _at_bounds(bounds, state, faults)
            some = members if rounds else members[:_FIRST_SHARDS]
            before, state = state, _round(shards, lists, some, bounds, state, asked)
            rounds += 1
            unproven = not all(cut.proven for cut in state.cuts)
            if (rounds > 1 and state.pool == before.pool) or (
                unproven and rounds >= _UNPROVEN_ROUNDS[floors is fallbacks[-1]]
            ):
                break
        if not state.cuts:
            break
    return state


def edited(arrays: Arrays, edits: dict[int, np.ndarray]) -> PairSet:
    """Return the lists that a shard wrote, with its `edits`."""
    lists = PairSet(arrays["starts"], arrays["products"])
    if not edits:
        return lists
    same = ~np.isin(lists.resellers, list(edits))
    owners = np.repeat(list(edits), [len(one) for one in edits.values()])
    products = np.concatenate([lists.products[same], *edits.values()])
    return pairs_from(np.append(lists.resellers[same], owners), products, len(lists.starts) - 1)


def _at_bounds(
    bounds: Problem, state: RepairState, faults: list[InfeasibleCut]
) -> list[InfeasibleCut]:
    """Return the products with no slack as cuts too. Their helpers make chains of swaps."""
    floors, ceilings = bounds.limits.exposure
    tight = bounds.limits._replace(min_resellers=floors + 1, max_resellers=ceilings - 1)
    found = violations(replace(bounds, limits=tight), state.exposure, state.utility)
    return [cut for cut in found if cut.rising in {fault.rising for fault in faults}]


def _using_stock(scope: Scope, faults: list[InfeasibleCut]) -> list[InfeasibleCut]:
    """Also call the holders of stocked products below their floors, who can free some stock."""
    stocked = np.isfinite(scope.stock)
    return [
        cut._replace(rising=False, products=cut.products & stocked)
        for cut in faults
        if cut.rising and (cut.products & stocked).any()
    ]


def _round(
    shards: Shards,
    lists: ShardStats,
    numbers: list[int],
    bounds: Problem,
    state: RepairState,
    asked: list[InfeasibleCut],
) -> RepairState:
    """Add helpers from the shards with these `numbers` to the pool, and let the pool swap."""
    config, (floors, ceilings) = shards.config, bounds.limits.exposure
    wrong = np.abs(state.exposure - np.clip(state.exposure, floors, ceilings)).sum()
    each = -(-min(_CALLED + _PER_FAULT * int(wrong), _MOST_CALLED) // max(1, len(numbers)))
    suppliers, max_utility = bounds.suppliers, bounds.max_utility
    # A shard that has members in the pool is always asked, so that none is lost.
    called = F.col("shard").isin(sorted({*numbers, *state.pool}))
    shards = replace(shards, resellers=shards.resellers.drop("since").where(called))
    schema = shards.schema.append(pa.field("row", pa.int64()))
    schema = schema.append(pa.field("listed", pa.list_(pa.int32())))

    def with_bounds(shard: Shard) -> Problem:
        limits = shard.limits()._replace(min_resellers=floors, max_resellers=ceilings)
        problem = shard.problem(shard.data.stock)
        return replace(problem, limits=limits, suppliers=suppliers, max_utility=max_utility)

    def volunteer(shard: Shard, arrays: Arrays) -> pa.Table:
        problem, pairs = with_bounds(shard), edited(arrays, state.edits.get(shard.number, {}))
        own, chosen = pinned_lists(problem.limits, shard.rules, pairs), np.zeros(shard.size, bool)
        own.exposure[:] = state.exposure
        chosen[state.pool.get(shard.number, [])] = True
        for cut in asked:
            able = np.flatnonzero(can_help(problem, own, cut) & ~chosen)
            chosen[able[np.argsort(shard.column("key")[able], kind="stable")[:each]]] = True
        rows = np.flatnonzero(chosen)
        table = shard.table.take(rows).append_column("row", pa.array(rows))
        return table.append_column("listed", as_list_array(pairs.take(rows)))

    def swap(rows: pa.Table) -> pa.Table:
        pool = Shard(rows, config)
        problem, before = with_bounds(pool), pool.pairs("listed")
        own = pinned_lists(problem.limits, pool.rules, before)
        own.exposure[:] = state.exposure  # the others' lists stand, and count
        others = (state.utility - utility_by_product(pool, before)).clip(0)
        cuts = repair(problem, own, others)
        after = pairs_from(*pairs_of(own), pool.size)
        members = pool.table.select(["shard", "row"]).to_pylist()
        for i, member in enumerate(members):
            if not np.array_equal(listed := products_of(after, i), products_of(before, i)):
                member["changed_to"] = listed
        found = {"exposure": own.exposure, "utility": others + utility_by_product(pool, after)}
        found |= {"cuts": [cut._asdict() for cut in cuts], "members": members}
        return pa.Table.from_pylist([found], _ROUND)

    pool = map_shards(shards, volunteer, schema, replace(lists, frame=lists.frame.where(called)))
    for found in to_arrow(apply_in_arrow(pool.groupBy(F.lit("all")), swap, _ROUND)).to_pylist():
        members: dict[int, list[int]] = {}
        edits = {number: dict(own) for number, own in state.edits.items()}
        for member in found["members"]:
            members.setdefault(member["shard"], []).append(member["row"])
            if (listed := member["changed_to"]) is not None:
                edits.setdefault(member["shard"], {})[member["row"]] = np.array(listed, np.int32)
        cuts = [
            InfeasibleCut(**cut | {n: np.array(cut[n], bool) for n in ("products", "suppliers")})
            for cut in found["cuts"]
        ]
        return RepairState(
            np.array(found["exposure"]), np.array(found["utility"]), cuts, members, edits
        )
    return replace(state, cuts=violations(bounds, state.exposure, state.utility))  # nobody can help


def utility_by_product(shard: Shard, lists: PairSet) -> np.ndarray:
    """Return what each product is worth on `lists`, where stock needs it, and else zeros."""
    if not shard.data.has_stock:
        return np.zeros(len(shard.data))
    return shard.units_by_product(lists) * shard.data.scored_revenue
