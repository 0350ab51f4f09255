"""The nightly job, as one call for each stage.

The resellers are split into shards, which are allocated side by side. Prices from a sample tell
each shard what is scarce, and quotas give it its part of every floor, ceiling and stock. The
prices then prove how near the lists are to the best.
"""

import datetime
from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from fairalloc.errors import InfeasibleError
from fairalloc.expertise.frames import Learned
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.pipeline.bounds.refusals import check_algorithm, check_before_training
from fairalloc.pipeline.campaigns.ledger import carried_deliveries
from fairalloc.pipeline.campaigns.night import campaigns_of
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.impressions import read_showings
from fairalloc.pipeline.lift.columns import BASE, CARRIED
from fairalloc.pipeline.lift.night import LiftNight
from fairalloc.pipeline.output.metrics import measure
from fairalloc.pipeline.output.reseller_tables import all_lists
from fairalloc.pipeline.precompile import precompile
from fairalloc.pipeline.previous import PreviousRun, stored_columns
from fairalloc.pipeline.resellers import Resellers, left_join, unknown_activity, with_rules
from fairalloc.pipeline.results import ArmResult, Night
from fairalloc.pipeline.stages.allocate import allocate
from fairalloc.pipeline.stages.certify import certify
from fairalloc.pipeline.stages.cluster import cluster
from fairalloc.pipeline.stages.constrain import constrain
from fairalloc.pipeline.stages.learn import learn
from fairalloc.pipeline.stages.price import price
from fairalloc.pipeline.stages.publish import Publisher
from fairalloc.pipeline.stages.quotas import set_quotas
from fairalloc.pipeline.stages.read import read
from fairalloc.runs.publish import Outcome
from fairalloc.settings.load import Settings


def run_job(
    spark: SparkSession,
    settings: Settings,
    date: datetime.date | None = None,
    force: bool = False,
    frames: Mapping[str, DataFrame] | None = None,
) -> Outcome:
    """Decide the lists from the events before `date`, and publish them.

    With `force`, publish even if a guard trips. Broken bounds are never published.
    """
    check_algorithm(settings)
    with Context(spark, settings.seed) as job:
        precompile(job, settings)
        logs = read(job, settings, date, frames)
        inputs = logs.inputs
        settings = settings.on(inputs.date)
        publisher = Publisher(job, settings, inputs, date, force)
        check_before_training(settings, inputs.products, logs.resellers)
        return decide_and_publish(job, learn(job, logs, settings), inputs, publisher, settings)


def decide_and_publish(
    job: Context, learned: Learned, inputs: Inputs, publisher: Publisher, settings: Settings
) -> Outcome:
    """Run the stages that follow the model."""
    clustered, elbow = cluster(job, learned, publisher.base, settings)
    night = _decide(job, learned, clustered, inputs, publisher.base, settings)
    publisher.warnings += night.warnings
    lists = all_lists(night.results, night.resellers, settings)
    metrics = measure(job, night.results, lists, learned.resellers, settings)
    return publisher.publish(learned, elbow, night, lists, metrics)


def _decide(
    job: Context,
    learned: Learned,
    clustered: DataFrame,
    inputs: Inputs,
    base: PreviousRun | None,
    settings: Settings,
) -> Night:
    """Decide the lists of every arm."""
    lift, campaigns = LiftNight(inputs, base, settings), campaigns_of(inputs, base, settings)
    frame, showings = with_rules(clustered, inputs, settings, base), None
    carried = CARRIED * lift.in_force + ["attention"] * bool(campaigns and settings.impressions)
    if base and (stored := stored_columns(job.spark, base.run, carried, BASE)) is not None:
        frame = left_join(frame, stored)
    if settings.impressions:
        with job.stage("read impressions"):
            since = min(
                one.first_day_needed for one in (lift, campaigns and campaigns.ledger) if one
            )
            showings = read_showings(inputs, learned.profiles, base, since)
        frame = left_join(frame, showings.by_reseller) if carried else frame
    frame = lift.with_sales(frame, showings)
    frame = campaigns.with_attention(frame, showings) if campaigns else frame
    resellers = Resellers(frame, learned.resellers)
    warnings = unknown_activity(frame, inputs, settings) + (showings.warnings if showings else [])

    def solve() -> list[ArmResult]:
        plans, results = constrain(job, resellers, inputs, learned.model, base, settings, lift), []
        if settings.experiment is None:  # the shards now hold all that is needed
            learned.profiles.unpersist()
            frame.unpersist()
        running = campaigns.pace(plans) if campaigns else []
        for plan in plans:
            start = price(job, plan, str(inputs.date))
            quotas = set_quotas(job, plan, start)
            plan, allocated = allocate(job, plan, start, quotas)
            allocated = campaigns.place(job, plan, allocated) if campaigns else allocated
            certified = certify(job, plan, allocated, day_number(inputs.date), campaigns=running)
            results.append(ArmResult(plan, allocated, certified))
        return results

    try:
        results = solve()
    except InfeasibleError:
        if not lift.withholds:
            raise
        lift.withholds = False
        results = solve()
        warnings.append(
            "The bounds can't be kept with pairs withheld, so lift.withhold measures nothing "
            "until a run can withhold again. Lower it, or loosen the tightest bounds."
        )
    facts: dict[str, Any] = {"lift": lift.facts(one.plan.shards for one in results)}
    facts["days_without_impressions"] = showings and [str(date_of(day)) for day in showings.missing]
    tables = lift.tables()
    if campaigns:
        tables |= campaigns.finish()
        warnings += campaigns.warnings()
    else:
        tables |= carried_deliveries(base, day_number(inputs.date))
    return Night(resellers, results, facts, tables, warnings)
