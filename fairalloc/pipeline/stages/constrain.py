"""Shard each arm's resellers, count what the rules leave open, and from that set its bounds."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from pyspark import Broadcast
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.objective import Objective, ScoreTerms
from fairalloc.errors import InfeasibleError, InputError
from fairalloc.expertise.frames import MODEL_COLUMNS
from fairalloc.expertise.model import ProductModel
from fairalloc.inputs.read import Inputs
from fairalloc.pipeline.bounds.arms import floor_warnings, share_among_arms, with_platform_floors
from fairalloc.pipeline.bounds.derived import default_floors, derived_floors, set_bounds
from fairalloc.pipeline.bounds.refusals import check_scope
from fairalloc.pipeline.bounds.requested import requested_bounds
from fairalloc.pipeline.bounds.scope import (
    Counts,
    Floors,
    Quota,
    Scope,
    Sides,
    merged,
    summed_counts,
)
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.lift.night import LiftNight
from fairalloc.pipeline.previous import PreviousRun, carried_over
from fairalloc.pipeline.products import ProductData, product_data
from fairalloc.pipeline.resellers import Resellers
from fairalloc.pipeline.results import Plan
from fairalloc.pipeline.sharding.catalogs import AFFINITY, shard_capacity
from fairalloc.pipeline.sharding.counts import count_shards
from fairalloc.pipeline.sharding.keep_best import trim_kept
from fairalloc.pipeline.sharding.layout import MIXED, Shards, split_into_shards
from fairalloc.pipeline.sharding.shard import TaskConfig
from fairalloc.pipeline.sharding.strategies import Market, choose_strategy
from fairalloc.pipeline.stages.fit_arms import fit_arms
from fairalloc.pipeline.stages.top_lists import with_top_lists
from fairalloc.pipeline.stock.floors import without_sold_out
from fairalloc.pipeline.stock.pins import drop_pins
from fairalloc.settings.allocation import AllocationSettings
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
    parts: list[Quota] | None = None,
) -> list[Plan]:
    """Return a plan for each arm with lists, the control first.

    Without a `model` and its `lift`, the plans serve only to find out whether any lists exist.
    The arms' `parts` of the user's bounds are worked out, unless they are given.

    Raises
    ------
    InfeasibleError
        If the counts show that no lists keep the user's bounds, even with unlimited stock. Subtler
        cases come out in `allocate`.
    """
    with job.stage("set bounds"):
        data = product_data(inputs.products, model, settings.rules)
        if data.sold_out.all():
            raise InfeasibleError(
                "No lists were found that keep within the stock, as no product has any. Check that "
                "catalog.columns.stock names the right column, and that the file is whole."
            )
        shared = job.spark.sparkContext.broadcast(data)
        resellers, dropped_pins = drop_pins(job, resellers, shared, settings.experiment)
        arms = _arms(job, resellers, settings)
        own = [settings if arm is None else settings.for_arm(arm) for arm in arms]
        requested = [
            requested_bounds(one.allocation, inputs.products, inputs.suppliers, data) for one in own
        ]
        shards = []
        for members, arm_settings, bounds in zip(arms.values(), own, requested, strict=True):
            config = _task_config(job, shared, arm_settings, steady=base is not None)
            share = members.count / resellers.count
            own_size = functools.partial(shard_capacity, arm_settings, bounds, share)
            shards.append(split_into_shards(job, members, config, own_size))
        if lift is not None:
            lift.choose_factors(shards)
            floor_shares = np.nan_to_num(requested[0].products.floors) / resellers.count
            for k, arm in enumerate(arms):
                step = lift.step(arm, own[k], floor_shares)
                shards[k] = with_top_lists(job, shards[k], own[k], step)
        counts = [count_shards(job, one) for one in shards]
        sizes = np.array([members.count for members in arms.values()])
        bare = Resellers(_bare_rows(shards), resellers.count)

        def without_model(given: Settings, parts: list[Quota] | None) -> list[Plan]:
            return constrain(job, bare, inputs, None, None, given, parts=parts)

        @functools.cache
        def without_stock() -> list[Plan]:
            unlimited = replace(inputs, products=inputs.products.assign(stock=np.nan))
            return constrain(job, bare, unlimited, None, None, settings)

        quotas = parts or requested
        if settings.experiment is not None and parts is None:
            quotas = [with_platform_floors(one, requested[0]) for one in requested]
            totals = [summed_counts(one.by_scope) for one in counts]
            quotas = share_among_arms(quotas, totals, sizes / resellers.count, data, job.seed)
            quotas = fit_arms(job, settings, dict(zip(arms, quotas, strict=True)), without_model)
        plans = []
        for k, arm in enumerate(arms):
            allocation, kept = own[k].allocation, counts[k].total("kept_pairs")
            carried = carried_over(base, settings, arm, sizes[k] / sizes.sum(), data, inputs.date)
            if lift is not None and lift.moved(arm):
                carried = replace(carried, prices=None)
            quota = quotas[k]
            if data.sold_out.any():
                quota = without_sold_out(quota, summed_counts(counts[k].by_scope), data)
            if kept and (trimmed := trim_kept(job, shards[k], quota, counts[k].by_scope)):
                shards[k], counts[k] = trimmed, count_shards(job, trimmed)
            by_scope = counts[k].by_scope
            derived = [derived_floors(allocation, requested[k], one, data) for one in by_scope]
            scopes = _scopes(arm, allocation, shards[k], by_scope, quota, derived, carried.owed)
            whole = merged(scopes)
            plan = Plan(
                arm=arm,
                settings=own[k],
                shards=shards[k],
                counts=counts[k],
                scopes=scopes,
                whole=whole,
                default_floors=_stated_floors(settings, arm, quotas[k], by_scope, data),
                terms=_score_terms(
                    own[k], whole.counts.top_lifted, counts[k].total("earners"), data
                ),
                carried=carried,
                kept_dropped=kept - counts[k].total("kept_pairs"),
                asked=quotas[k],
                dropped_pins=[one for one in dropped_pins if one.arm == arm],
                without_stock=without_stock,
                warnings=floor_warnings(settings, arm, requested[k], requested[0]),
            )
            _check(plan, inputs.products)
            plans.append(plan)
    return plans


def _check(plan: Plan, catalog: pd.DataFrame) -> None:
    """Refuse what the counts show to be impossible, unless that is only because of a sell-out."""
    data, suppliers = plan.data, plan.whole.suppliers
    try:
        for scope in plan.scopes:
            check_scope(scope, plan.settings, catalog, data, plan.idle)
    except InfeasibleError:
        if not data.sold_out.any():
            raise
        plan.without_stock()
    # A contract that was cut may have been impossible anyway.
    if ((suppliers.required < plan.asked.suppliers.floors) & (suppliers.room > 0)).any():
        plan.without_stock()


def _bare_rows(arms: list[Shards]) -> DataFrame:
    """Return the rows of all shards, without what the model and the sharding gave them."""
    added = *MODEL_COLUMNS, "shard", "slot", "top", "kept", AFFINITY
    union = functools.partial(DataFrame.unionByName, allowMissingColumns=True)
    return functools.reduce(union, [one.resellers.drop(*added) for one in arms])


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


def _task_config(
    job: Context, products: "Broadcast[ProductData]", settings: Settings, steady: bool
) -> TaskConfig:
    """Return what one arm's tasks are told. It is `steady` if there are previous lists to keep."""
    data, allocation = products.value, settings.allocation
    strategy = choose_strategy(allocation) if data.model else Market(by_cluster=False)
    min_gain = settings.stability.min_gain if steady and strategy.finds_prices else 0.0
    return TaskConfig(products, allocation, strategy, job.seed, min_gain)


def _scopes(
    arm: str | None,
    settings: AllocationSettings,
    shards: Shards,
    counts: list[Counts],
    quota: Quota,
    derived: list[Floors],
    owed: Sides[np.ndarray],
) -> list[Scope]:
    data, labels = shards.data, _labels(arm, shards, settings.scope)
    if settings.scope == "cluster" and data.model is None:  # each of many has the ceilings
        quota = quota._replace(
            products=quota.products._replace(ceilings=np.full(len(data), np.nan))
        )
    return [
        set_bounds(label, settings, quota, floors, own, data, owed)
        for label, floors, own in zip(labels, derived, counts, strict=True)
    ]


def _stated_floors(
    settings: Settings, arm: str | None, quota: Quota, counts: list[Counts], data: ProductData
) -> np.ndarray:
    """Return the floors from the settings. An arm has only its share of ``min_resellers``."""
    own = settings.for_arm(arm).allocation if arm else settings.allocation
    fixed = settings.allocation.min_resellers if own.min_resellers is None else own.min_resellers
    floors = np.fmin(fixed or 0, quota.products.floors) if arm else fixed or 0
    by_scope = [np.maximum(default_floors(own, one, data).products, floors) for one in counts]
    return np.array(by_scope, np.int64).sum(axis=0)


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
