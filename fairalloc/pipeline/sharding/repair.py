"""Repair across shards: bring within their bounds the products that the shards left outside.

A pool of resellers from all shards swaps entries in one task. If that is not enough, every
reseller is asked whether a swap of its own would help, and some who say so join the pool. When
nobody can, no lists at all could keep the bounds, unless stock or several caps are in the way.
"""

from dataclasses import replace

import numpy as np

from fairalloc.allocation.constraints.bounds import UNLIMITED, Limits
from fairalloc.allocation.constraints.rules import PairSet, pairs_from
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists, pairs_of, pinned_lists
from fairalloc.allocation.search.repair import InfeasibleCut, can_help, repair, violations
from fairalloc.pipeline.bounds.scope import Floors, Scope
from fairalloc.pipeline.sharding.pool import ScopeLists, change_pool, top_up
from fairalloc.pipeline.sharding.shard import Shard, as_short_as

# How many resellers a round calls for each cut, and for each place that is wrong.
_CALLED, _PER_FAULT, _MOST_CALLED = 2_000, 4, 20_000
# The first round mostly does, so it spares all but this many shards the trip to Python.
_FIRST_SHARDS = 2
# Without a proof to end on, so many rounds are tried: for derived floors, and for the user's.
_UNPROVEN_ROUNDS = 2, 6


def repair_across_shards(state: ScopeLists, scope: Scope) -> ScopeLists:
    """Repair a scope's lists. Cuts remain only if none were found that keep the user's bounds.

    Turns that find no place wait for another night, and then derived floors give way.
    """
    data = state.shards.data
    fallbacks: list[Floors] = []
    for floors in map(Floors, scope.products.fallbacks, scope.suppliers.fallbacks):
        if not fallbacks or not all(map(np.array_equal, floors, fallbacks[-1])):
            fallbacks.append(floors)
    for floors in fallbacks:
        bounds, rounds = scope.problem(data, floors), _UNPROVEN_ROUNDS[floors is fallbacks[-1]]
        state = _mend(state, bounds, rounds, idle=False)
        if state.cuts and data.has_stock and state.members(idle=True):  # they use stock too
            state = _mend(replace(state, pool={}), _only_stock(bounds), rounds, idle=True)
            state = _mend(replace(state, pool={}), bounds, rounds, idle=False)
        if not state.cuts:
            break
    return state


def give_way(state: ScopeLists, scope: Scope) -> tuple[ScopeLists, Scope]:
    """Make the lists keep the stock and the ceilings, and lower the user's floors to fit.

    Lists get shorter only where no swap helps. Then the user's floors are met as far as they can.
    """
    data, stock = state.shards.data, state.shards.data.max_utility(scope.stock)
    for idle in True, False:
        while state.members(idle):
            # No list is shortened for the sake of a floor.
            in_stock = True if stock is None else state.utility <= stock
            floors = np.minimum(scope.products.required, state.exposure) * in_stock
            bounds = scope.problem(data, Floors(floors, 0 * scope.suppliers.required))
            bounds = _only_stock(bounds) if idle else bounds
            if not (faults := violations(bounds, state.exposure, state.utility)):
                break
            before, members = replace(state, pool={}), state.members(idle)
            state = _round(before, members, bounds, faults, _MOST_CALLED, may_shorten=True)
            if _excess(bounds, state) >= _excess(bounds, before):
                break
    # A product below its floor counts for its supplier as if it were at it, so products go first.
    state = repair_across_shards(replace(state, pool={}), scope.without_derived_floors)
    scope = replace(scope, products=scope.products.lowered_to(state.exposure))
    state = repair_across_shards(state, scope.without_derived_floors)
    scope = replace(scope, suppliers=scope.suppliers.lowered_to(data.by_supplier(state.exposure)))
    bounds = scope.problem(data, scope.achieved(data, state.exposure))
    return replace(state, cuts=violations(bounds, state.exposure, state.utility)), scope


def _mend(state: ScopeLists, bounds: Problem, unproven_rounds: int, idle: bool) -> ScopeLists:
    """Let ever more of the active resellers, or of the `idle`, swap until nobody else can help."""
    members, state, rounds = state.members(idle), replace(state, cuts=[]), 0
    while faults := violations(bounds, state.exposure, state.utility):
        asked = state.cuts + faults + _using_stock(bounds, faults)
        if not rounds:
            asked += _at_bounds(bounds, state, faults)
        wrong = np.abs(state.exposure - bounds.limits.exposure.clip(state.exposure)).sum()
        called = min(_CALLED + _PER_FAULT * int(wrong), _MOST_CALLED)
        some = members if rounds else members[:_FIRST_SHARDS]
        before, state = state, _round(state, some, bounds, asked, called)
        rounds += 1
        unproven = not all(cut.proven for cut in state.cuts)
        if (rounds > 1 and state.pool == before.pool) or (unproven and rounds >= unproven_rounds):
            break
    return state


def _excess(bounds: Problem, state: ScopeLists) -> float:
    """Add up what is above a ceiling or a stock, to tell whether a round has helped."""
    over = [state.exposure - bounds.limits.max_resellers]
    if bounds.suppliers is not None:
        over.append(bounds.suppliers.total(state.exposure) - bounds.suppliers.max_entries)
    if bounds.max_utility is not None:
        over.append(state.utility - bounds.max_utility)
    return float(np.concatenate(over).clip(0).sum())


def _only_stock(bounds: Problem) -> Problem:
    """Return the bounds that concern idle resellers."""
    floors = np.zeros_like(bounds.limits.min_resellers)
    limits = Limits(*bounds.limits.lengths, floors, floors + UNLIMITED)
    return replace(bounds, limits=limits, suppliers=None)


def _at_bounds(
    bounds: Problem, state: ScopeLists, faults: list[InfeasibleCut]
) -> list[InfeasibleCut]:
    """Return the products with no slack as cuts too. Their helpers make chains of swaps."""
    floors, ceilings = bounds.limits.exposure
    tight = bounds.limits._replace(min_resellers=floors + 1, max_resellers=ceilings - 1)
    found = violations(replace(bounds, limits=tight), state.exposure, state.utility)
    return [cut for cut in found if cut.rising in {fault.rising for fault in faults}]


def _using_stock(bounds: Problem, faults: list[InfeasibleCut]) -> list[InfeasibleCut]:
    """Also call the holders of stocked products below their floors, who can free some stock."""
    stocked = False if bounds.max_utility is None else np.isfinite(bounds.max_utility)
    return [
        cut._replace(rising=False, products=cut.products & stocked)
        for cut in faults
        if cut.rising and (cut.products & stocked).any()
    ]


def _round(
    state: ScopeLists,
    numbers: list[int],
    bounds: Problem,
    asked: list[InfeasibleCut],
    called: int,
    may_shorten: bool = False,
) -> ScopeLists:
    """Add `called` helpers for each cut to the pool, from the shards `numbers`, and let it swap."""
    each, members = -(-called // max(1, len(numbers))), state.pool
    exposure, utility = state.exposure, state.utility
    places, suppliers, max_utility = bounds.limits.exposure, bounds.suppliers, bounds.max_utility

    def with_bounds(shard: Shard, pairs: PairSet) -> tuple[Problem, Lists]:
        problem = shard.problem(shard.data.stock)
        limits = Limits(*problem.limits.lengths, *places)
        problem = replace(problem, limits=limits, suppliers=suppliers, max_utility=max_utility)
        lists = pinned_lists(limits, shard.rules, pairs)
        if not shard.idle:
            lists.exposure[:] = exposure  # the others' lists stand, and count
        return as_short_as(problem, 0 if may_shorten else lists.length), lists

    def choose(shard: Shard, pairs: PairSet) -> np.ndarray:
        (problem, lists), chosen = with_bounds(shard, pairs), np.zeros(shard.size, bool)
        chosen[members.get(shard.number, [])] = True
        for cut in asked:
            able = np.flatnonzero(can_help(problem, lists, cut) & ~chosen)
            chosen[able[np.argsort(shard.column("key")[able], kind="stable")[:each]]] = True
        return chosen

    def swap(pool: Shard, before: PairSet) -> tuple[PairSet, list[InfeasibleCut]]:
        problem, lists = with_bounds(pool, before)
        others = (utility - pool.stock_used(before)).clip(0)
        cuts = repair(problem, lists, others)
        used = others + pool.stock_used(pairs_from(*pairs_of(lists), pool.size))
        top_up(pool, problem, lists, used)
        return pairs_from(*pairs_of(lists), pool.size), cuts

    # A shard that has members in the pool is always asked, so that none is lost.
    found = change_pool(state, sorted({*numbers, *members}), choose, swap)
    return found or replace(state, cuts=violations(bounds, exposure, utility))  # nobody can help
