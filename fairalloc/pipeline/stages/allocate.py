"""Allocate every shard under its quotas, in ``groupBy().applyInPandas``, and repair across them."""

import functools
import gc
import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.allocation import algorithms
from fairalloc.allocation.algorithms.nash_refine import WarmStart, find_warm_start
from fairalloc.allocation.constraints.bounds import Bounds
from fairalloc.allocation.constraints.rules import PairSet, pairs_from
from fairalloc.allocation.feasibility.conflicts import attainable
from fairalloc.allocation.market.clipping import clip_prices
from fairalloc.allocation.market.prices import Prices, normalize_prices, zero_prices
from fairalloc.allocation.problem import Allocation, Problem, from_pairs
from fairalloc.allocation.search.lists import pinned_lists, to_allocation
from fairalloc.allocation.search.repair import repair
from fairalloc.allocation.solve import allocate as allocate_matrix
from fairalloc.pipeline.bounds.refusals import refusal
from fairalloc.pipeline.bounds.scope import Scope, merged
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.results import Allocated, Plan
from fairalloc.pipeline.sharding.catalogs import solve_in_catalog
from fairalloc.pipeline.sharding.counts import count_shards
from fairalloc.pipeline.sharding.pool import Edits, ScopeLists, as_listed
from fairalloc.pipeline.sharding.repair import give_way, repair_across_shards
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, ShardStats, StatsSchema, shard_stats_in_pandas
from fairalloc.pipeline.sharding.top_lists import best_lists
from fairalloc.pipeline.stages.price import PART_SIZE, prices_to_prove, sample_prices
from fairalloc.pipeline.stages.quotas import read_quota, set_quotas
from fairalloc.pipeline.stock.trade import is_scarce, trade_stock

_log = logging.getLogger(__name__)
_SPENT = "%d shards took %.1f s of processor time, and the longest %.1f s."
# A warm start from the previous run's lists and prices needs only this share of the sweeps.
_WARM_EFFORT = 0.2
# Idle resellers have no floors to clear, so they need only this share.
_IDLE_EFFORT = 0.5
_MEANS = [f"{name}_{part}" for name in Prices._fields for part in ("sum", "weight")]
_SCHEMA = StatsSchema(
    by_product={"exposure": pa.int32()} | dict.fromkeys(["utility", *_MEANS], pa.float64()),
    summary=dict.fromkeys(["seconds", "gap"], pa.float64())
    | dict.fromkeys(["wrong_lengths", "wrong_exposures"], pa.int32()),
    private={"starts": pa.int64(), "products": pa.int32()},
)


def allocate(
    job: Context, plan: Plan, start: WarmStart | None, quotas: ShardStats | None
) -> tuple[Plan, Allocated]:
    """Return the lists of one arm, after its plan without what had to give way.

    Raises
    ------
    InfeasibleError
        If no lists were found that keep the user's bounds, even with unlimited stock.
    """
    shards, data, terms, config = plan.shards, plan.data, plan.terms, plan.shards.config
    algorithm, numbers = config.settings.algorithm, shards.scopes
    if data.model is not None:
        algorithms.check_size(algorithm, max(plan.sizes, default=0), len(data))
    whole = [scope.quota for scope in plan.scopes] if quotas is None else []
    # The platform's prices say little about a cluster that has bounds of its own.
    shared = start if config.settings.scope == "platform" else None
    warm = plan.carried.prices is not None and shards.share_bounds

    def solve(shard: Shard, own: Arrays) -> dict[str, Any]:
        quota = read_quota(own, shard.data) if own else whole[numbers[shard.number]]
        problem = shard.problem_within(quota, terms)
        if terms is not None and config.own_catalogs:  # the other shards list other products
            elsewhere = (terms.top_utility - shard.top_revenue).clip(0)
            problem = replace(problem, score=replace(terms, elsewhere=elsewhere))
        return _allocate_shard(shard, problem, shared, warm, own.get("chosen"))

    with job.stage("allocate"):
        stats = shard_stats_in_pandas(shards.without("since", "sold"), solve, _SCHEMA, quotas)
        job.cached(stats.frame)
        sums, summaries = stats.totals(shards)
        spent = summaries["seconds"]
        _log.debug(_SPENT, len(spent), spent.sum(), spent.max())
        lists = stats.private()
        states = [
            ScopeLists(shards, lists, k, own["exposure"], own["utility"])
            for k, own in enumerate(sums)
        ]
        floors, gave_way = [scope.planned for scope in plan.scopes], False
        if data.model is None or algorithms.ALGORITHMS[algorithm].keeps_bounds:
            plan, states, gave_way = _settle(job, plan, states)
            settled = zip(plan.scopes, states, strict=True)
            floors = [scope.achieved(data, state.exposure) for scope, state in settled]
    scope_prices = [
        normalize_prices(_mean_prices(own), scope.problem(data, low, as_reachable=False))
        for own, scope, low in zip(sums, plan.scopes, floors, strict=True)
    ]
    # Together the shards know the prices better than a sample, unless they paid for steadiness or
    # the sample was everyone.
    traded = config.strategy.finds_prices and shared is not None and not config.min_gain
    traded &= plan.sizes.sum() > PART_SIZE
    prices = scope_prices[0] if start is None or traded else start.prices
    if config.min_gain:  # the weights are priced best at the revenue that the lists really have
        prices = prices._replace(utility=scope_prices[0].utility)
    if config.own_catalogs:
        prices = prices_to_prove(job, plan, prices, states[0].exposure)
    elif gave_way:  # prices that chased what could not be kept prove little
        kept = replace(plan, whole=plan.whole.with_floors(floors[0]))
        prices = sample_prices(job, kept, "").prices
    exposure = [state.exposure for state in states]
    units = [state.utility / data.scored_revenue.clip(1e-300) for state in states]
    edits = _edits(states)
    return plan, Allocated(lists, edits, exposure, units, floors, prices, scope_prices, summaries)


def _settle(
    job: Context, plan: Plan, states: list[ScopeLists]
) -> tuple[Plan, list[ScopeLists], bool]:
    """Repair each scope. Return the plan that the lists keep, and whether stock took promises."""
    repaired = [_repair(job, plan, state) for state in states]
    states, scopes, moved_kept, gave_way = map(list, zip(*repaired, strict=True))
    if any(moved_kept + gave_way):
        shards = as_listed(job, plan.shards, states[0].written, _edits(states))
        counts = count_shards(job, shards)
        scopes = [
            replace(scope, counts=replace(scope.counts, shortest=now.shortest, longest=now.longest))
            for scope, now in zip(scopes, counts.by_scope, strict=True)
        ]
        dropped = plan.kept_dropped + plan.counts.total("kept_pairs") - counts.total("kept_pairs")
        plan = replace(plan, shards=shards, counts=counts, kept_dropped=dropped)
        plan = replace(plan, scopes=scopes, whole=merged(scopes))
    return plan, states, any(gave_way)


def _repair(job: Context, plan: Plan, state: ScopeLists) -> tuple[ScopeLists, Scope, bool, bool]:
    """Repair one scope. Also return whether kept entries, and the user's promises, had to give.

    ``rules.keep_best`` gives way to ceilings and stock. Then the lists' lengths and the user's
    floors give way to stock, unless they could not be kept without it either.
    """
    data, scope, sizes = (
        plan.data,
        plan.scopes[state.scope],
        plan.counts.summaries["size"].to_dict(),
    )
    state, gave_way = repair_across_shards(state, scope), False
    if data.has_stock and (state.cuts or (len(plan.shards) > 1 and is_scarce(scope))):
        state = trade_stock(state, scope, plan.terms, sizes)
    scarce = any(not cut.rising or data.is_limited for cut in state.cuts)
    if moved_kept := scarce and plan.counts.total("kept_pairs") > 0:
        state = replace(state, shards=plan.shards.without("kept"))
        state = repair_across_shards(state, scope.without_derived_floors)
    if state.cuts and data.is_limited:
        [unlimited] = [one for one in plan.without_stock() if one.arm == plan.arm]
        allocate(job, unlimited, None, set_quotas(job, unlimited, None))  # raises, if it must
        if data.model is None:  # `check` now knows that the night will be published
            return state, scope, False, False
        (state, scope), gave_way = give_way(state, scope), True
        if not state.cuts:
            state = trade_stock(replace(state, shards=plan.shards), scope, plan.terms, sizes)
    if state.cuts:
        raise refusal(scope, state.cuts[0], state.exposure, plan.settings, data)
    return state, scope, moved_kept, gave_way


def _edits(states: list[ScopeLists]) -> Edits:
    return {shard: own for state in states for shard, own in state.edits.items()}


def _allocate_shard(
    shard: Shard, problem: Problem, start: WarmStart | None, warm: bool, chosen: np.ndarray | None
) -> dict[str, Any]:
    data, prices = shard.data, None
    if data.model is not None:
        _load_kernels(shard.config.settings.algorithm)
    began = time.process_time()
    if data.model is None:  # `check` asks only whether any lists exist
        lists = pinned_lists(problem.limits, shard.rules)
        repair(problem, lists)
        allocation = to_allocation(lists)
    elif shard.idle and not (problem.score or data.has_stock or len(data.caps) > 1):
        steady = best_lists(shard)[1]
        allocation = from_pairs(steady.resellers, steady.products)
    elif chosen is not None:
        allocation, prices = solve_in_catalog(shard, problem, chosen)
    else:
        problem = shard.ready_to_solve(attainable(problem), shard.number)
        began = time.process_time()  # scoring is the same for every algorithm
        allocation, prices = _run(shard, problem, start, warm)
    seconds = time.process_time() - began
    if prices and chosen is None:
        prices = clip_prices(problem, prices)
    pairs = pairs_from(allocation.resellers, allocation.products, shard.size)
    exposure = np.bincount(allocation.products, minlength=len(data))
    return {
        "exposure": shard.exposure(pairs),
        "utility": shard.stock_used(pairs),
        "seconds": seconds,
        "gap": 0.0 if shard.idle else allocation.gap,
        "wrong_lengths": problem.limits.lengths.outside(np.diff(pairs.starts)),
        "wrong_exposures": problem.limits.exposure.outside(exposure),
        **pairs._asdict(),
        **_weighted_prices(shard, problem, prices or zero_prices(len(data)), pairs),
    }


def _run(
    shard: Shard, problem: Problem, start: WarmStart | None, warm: bool
) -> tuple[Allocation, Prices | None]:
    """Return the algorithm's lists and the shard's prices."""
    config, own_prices = shard.config, None
    if shard.idle:
        problem = replace(problem, effort=max(1, round(problem.effort * _IDLE_EFFORT)))
        if start is not None:  # only the prices of stock and of the weights concern them
            nothing = np.zeros(len(shard.data))
            start = start._replace(prices=start.prices._replace(product=nothing, supplier=nothing))
    if config.settings.scope == "cluster" and (config.min_gain or not config.strategy.finds_prices):
        start = find_warm_start(problem)
        own_prices = start.prices
    if config.min_gain:
        effort = max(1, round(problem.effort * (_WARM_EFFORT if warm else 1)))
        previous = shard.steady
        problem = replace(problem, previous=previous, min_gain=config.min_gain, effort=effort)
    allocation, prices = config.strategy.solve(problem, start)
    return allocation, own_prices or prices


@functools.cache
def _load_kernels(algorithm: str) -> None:
    """Load or compile the algorithm's kernels, once a worker, so that its time is its own."""
    utility = np.arange(12, dtype=np.float32).reshape(4, 3)
    allocate_matrix(utility, Bounds(2, 2, 2, 3), algorithm, effort=1)
    gc.freeze()  # Spark collects after every task, and would walk all of Numba each time


def _weighted_prices(shard: Shard, problem: Problem, prices: Prices, lists: PairSet) -> Arrays:
    """Return each price times its weight in the platform's mean, and that weight."""
    active, top_revenue = not shard.idle, 1e-30
    if problem.score is not None:
        top_revenue += shard.top_revenue.sum()
    weights: tuple[Any, ...] = (
        shard.reach.room * active,
        shard.size * active,
        shard.size,
        top_revenue,
    )
    if shard.config.own_catalogs:  # a shard knows only the prices of what it lists
        weights = shard.exposure(lists), weights[1], shard.stock_used(lists), top_revenue
        if problem.score is not None:
            own = shard.lifted_by_product(lists) * shard.data.revenue
            prices = prices._replace(utility=own * problem.score.top_revenue / top_revenue)
    found = {}
    for name, price, weight in zip(Prices._fields, prices, weights, strict=True):
        found[f"{name}_sum"] = price * weight
        found[f"{name}_weight"] = np.full(len(price), weight)
    return found


def _mean_prices(sums: Arrays) -> Prices:
    return Prices(*(sums[f"{n}_sum"] / sums[f"{n}_weight"].clip(1e-300) for n in Prices._fields))
