"""Shard each arm's resellers, count what the rules leave open, and from that set its bounds."""

from dataclasses import replace

import numpy as np
from pyspark import Broadcast
from pyspark.sql import functions as F

from fairalloc.allocation.objective import Objective, ScoreTerms
from fairalloc.errors import InputError
from fairalloc.expertise.model import ProductModel
from fairalloc.inputs.read import Inputs
from fairalloc.pipeline.bounds.arms import floor_warnings, share_among_arms, with_platform_floors
from fairalloc.pipeline.bounds.derived import default_floors, derived_floors, set_bounds
from fairalloc.pipeline.bounds.refusals import check_scope
from fairalloc.pipeline.bounds.requested import requested_bounds
from fairalloc.pipeline.bounds.scope import Floors, Quota, merged, summed_counts
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.lift.night import LiftNight
from fairalloc.pipeline.previous import CarriedOver, PreviousRun, carried_over
from fairalloc.pipeline.products import ProductData, product_data
from fairalloc.pipeline.resellers import Resellers
from fairalloc.pipeline.results import Plan
from fairalloc.pipeline.sharding.counts import ShardCounts, count_shards
from fairalloc.pipeline.sharding.keep_best import trim_kept
from fairalloc.pipeline.sharding.layout import MIXED, Shards, split_into_shards
from fairalloc.pipeline.sharding.shard import TaskConfig
from fairalloc.pipeline.sharding.strategies import Market, choose_strategy
from fairalloc.pipeline.stages.top_lists import with_top_lists
from fairalloc.settings.load import Settings
from fairalloc.text import counted


def constrain(
    job: Context,
    resellers: Resellers,
    inputs: Inputs,
    model: ProductModel | None,
    base: PreviousRun | None,
    settings: Settings,
    lift: LiftNight | None = None,
) -> list[Plan]:
    """Return a plan for each arm with lists, the control first.

    Without a `model` and its `lift`, the plans serve only to find out whether any lists exist.

    Raises
    ------
    InfeasibleError
        If the counts show that no lists keep the user's bounds. Subtler cases come out in
        `allocate`.
    """
    with job.stage("set bounds"):
        data = product_data(inputs.products, model, settings.rules)
        shared = job.spark.sparkContext.broadcast(data)
        arms = _arms(job, resellers, settings)
        own = [settings if arm is None else settings.for_arm(arm) for arm in arms]
        shards = [
            _shard(job, members, shared, arm_settings, steady=base is not None)
            for members, arm_settings in zip(arms.values(), own, strict=True)
        ]
        requested = [
            requested_bounds(one.allocation, inputs.products, inputs.suppliers, data) for one in own
        ]
        if lift is not None:
            lift.choose_factors(shards)
            floor_shares = np.nan_to_num(requested[0].products.floors) / resellers.count
            for k, arm in enumerate(arms):
                step = lift.step(arm, own[k], floor_shares)
                shards[k] = with_top_lists(job, shards[k], own[k], step)
        counts = [count_shards(job, one) for one in shards]
        sizes, quotas = np.array([members.count for members in arms.values()]), requested
        if settings.experiment is not None:
            quotas = [with_platform_floors(one, requested[0]) for one in requested]
            totals = [summed_counts(one.by_scope) for one in counts]
            quotas = share_among_arms(quotas, totals, sizes / resellers.count, data, job.seed)
        plans = []
        for k, arm in enumerate(arms):
            carried = carried_over(base, settings, arm, sizes[k] / sizes.sum(), data, inputs.date)
            if lift is not None and lift.moved(arm):
                carried = replace(carried, prices=None)
            derived = [
                derived_floors(own[k].allocation, requested[k], one, data)
                for one in counts[k].by_scope
            ]
            plan = _plan(job, arm, own[k], shards[k], counts[k], quotas[k], derived, carried)
            warnings = floor_warnings(settings, arm, requested[k], requested[0])
            plans.append(replace(plan, warnings=warnings))
            for scope in plans[-1].scopes:
                check_scope(scope, own[k], inputs.products, data, plans[-1].idle)
    return plans


def _arms(job: Context, resellers: Resellers, settings: Settings) -> dict[str | None, Resellers]:
    """Return the resellers of each arm with lists."""
    if (experiment := settings.experiment) is None:
        return {None: resellers}
    frame = job.cached(resellers.frame)
    sizes = dict(map(tuple, frame.groupBy("arm").count().collect()))
    names = list(filter(experiment.has_lists, experiment.shares))
    for name in names:
        if name not in sizes:
            raise InputError(
                f"The arm {name!r} has none of the {counted(resellers.count, 'reseller')}. Give it "
                "a larger share, under a new experiment.name."
            )
    return {name: Resellers(frame.where(F.col("arm") == name), sizes[name]) for name in names}


def _shard(
    job: Context,
    resellers: Resellers,
    products: "Broadcast[ProductData]",
    settings: Settings,
    steady: bool,
) -> Shards:
    """Split one arm into shards. They are `steady` if there are previous lists to keep."""
    data, allocation = products.value, settings.allocation
    strategy = choose_strategy(allocation) if data.model else Market(by_cluster=False)
    min_gain = settings.stability.min_gain if steady and strategy.finds_prices else 0.0
    config = TaskConfig(products, allocation, strategy, job.seed, min_gain)
    return split_into_shards(job, resellers, config)


def _plan(
    job: Context,
    arm: str | None,
    settings: Settings,
    shards: Shards,
    counts: ShardCounts,
    requested: Quota,
    derived: list[Floors],
    carried: CarriedOver,
) -> Plan:
    allocation, data = settings.allocation, shards.data
    kept = counts.total("kept_pairs")
    if kept and (trimmed := trim_kept(job, shards, requested, counts.by_scope)) is not None:
        shards, counts = trimmed, count_shards(job, trimmed)
    if allocation.scope == "cluster" and data.model is None:  # each of many has the ceilings
        unknown = requested.products._replace(ceilings=np.full(len(data), np.nan))
        requested = requested._replace(products=unknown)
    labels = _labels(arm, shards, allocation.scope)
    scopes = [
        set_bounds(label, allocation, requested, floors, own, data, carried.owed)
        for label, floors, own in zip(labels, derived, counts.by_scope, strict=True)
    ]
    # An arm has only its share of allocation.min_resellers.
    fixed = allocation.min_resellers or 0
    fixed = fixed if arm is None else np.fmin(fixed, requested.products.floors).astype(np.int64)
    defaults = sum(
        default_floors(allocation, own, data).products.astype(np.int64) + fixed
        for own in counts.by_scope
    )
    whole = merged(scopes)
    terms = _score_terms(settings, whole.counts.top_lifted, counts.total("earners"), data)
    dropped = kept - counts.total("kept_pairs")
    return Plan(
        arm,
        settings,
        shards,
        counts,
        scopes,
        whole,
        np.asarray(defaults),
        terms,
        carried,
        dropped,
        [],
        [],
    )


def _labels(arm: str | None, shards: Shards, scope: str) -> list[str]:
    """Return the words that open an error message about each scope."""
    clusters = np.unique(shards.clusters[~shards.idle])
    if scope == "platform" or not len(clusters) or MIXED in clusters:
        return ["" if arm is None else f"In arm {arm!r}: "]
    within = "" if arm is None else f"arm {arm!r}, "
    return [f'In {within}cluster {one} (allocation.scope = "cluster"): ' for one in clusters]


def _score_terms(
    settings: Settings, top_units: np.ndarray, earners: int, data: ProductData
) -> ScoreTerms | None:
    weights = settings.objective.model_dump()
    if not (earners and any(weights.values())):
        return None
    return ScoreTerms(Objective(**weights), earners, top_units * data.revenue, data.supplier)
