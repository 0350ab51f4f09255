"""Try settings or algorithms on one fitted model, and publish nothing."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.allocation.algorithms.nash_refine import WarmStart
from fairalloc.engine.arrow import from_arrow
from fairalloc.engine.session import session_for
from fairalloc.expertise.frames import Learned
from fairalloc.expertise.model import ProductModel
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.bounds.refusals import check_algorithm, rules_in_force
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.lift.night import LiftNight
from fairalloc.pipeline.output.metrics import measure
from fairalloc.pipeline.precompile import precompile
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.pipeline.resellers import Resellers, with_rules
from fairalloc.pipeline.results import ArmResult, Plan
from fairalloc.pipeline.sharding.stats import ShardStats
from fairalloc.pipeline.sharding.strategies import choose_strategy
from fairalloc.pipeline.stages.allocate import allocate
from fairalloc.pipeline.stages.certify import certify
from fairalloc.pipeline.stages.cluster import cluster
from fairalloc.pipeline.stages.constrain import constrain
from fairalloc.pipeline.stages.learn import learn
from fairalloc.pipeline.stages.price import price
from fairalloc.pipeline.stages.quotas import set_quotas
from fairalloc.pipeline.stages.read import read
from fairalloc.settings.expertise import Expertise
from fairalloc.settings.load import Settings


class Prepared(NamedTuple):
    """What `allocate` starts from."""

    plan: Plan
    start: WarmStart | None
    quotas: ShardStats | None


@dataclass(frozen=True, eq=False)
class Trials:
    """A fitted platform. A trial has no base, and takes no notice of ``[experiment]``.

    `bought` has the pairs that were bought in the horizon after the date, if the log has any.
    """

    job: Context
    inputs: Inputs
    model: ProductModel
    resellers: Resellers
    bought: DataFrame | None

    @classmethod
    def of(cls, job: Context, inputs: Inputs, learned: Learned, settings: Settings) -> "Trials":
        """Cluster the resellers, and attach their rules."""
        settings, bought = settings.model_copy(update={"experiment": None}), None
        if inputs.counts["purchases"]["set_aside"].get("on_or_after_date"):
            bought = job.cached(_bought(inputs, settings.expertise))
        frame = with_rules(cluster(job, learned, None, settings)[0], inputs, settings, None)
        return cls(
            job, inputs, learned.model, Resellers(job.cached(frame), learned.resellers), bought
        )

    def run(self, settings: Settings) -> dict[str, Any]:
        """Return `measure`'s row for other ``[allocation]``, ``[objective]`` or ``keep_best``."""
        with self.prepared(settings) as prepared:
            return self.measure(prepared, settings.allocation.algorithm)

    @contextmanager
    def prepared(self, settings: Settings) -> Iterator[Prepared]:
        """Set the bounds, the prices and the quotas, which algorithms of one strategy share."""
        job, settings = self.job, settings.model_copy(update={"experiment": None})
        check_algorithm(settings)
        with job.briefly():
            lift = LiftNight(self.inputs, None, settings)
            lift.withholds = False
            [plan] = constrain(job, self.resellers, self.inputs, self.model, None, settings, lift)
            start = price(job, plan, "")
            if (quotas := set_quotas(job, plan, start)) is not None:
                job.cached(quotas.frame)
            yield Prepared(plan, start, quotas)

    def measure(self, prepared: Prepared, algorithm: str) -> dict[str, Any]:
        """Allocate, and return the platform's metrics with the means over its clusters.

        ``seconds`` is the processor time of the algorithm itself, summed over the tasks.
        """
        job, plan = self.job, prepared.plan
        settings = plan.shards.config.settings.model_copy(update={"algorithm": algorithm})
        config = replace(plan.shards.config, settings=settings, strategy=choose_strategy(settings))
        plan = replace(plan, shards=replace(plan.shards, config=config))
        with job.briefly():
            plan, allocated = allocate(job, plan, prepared.start, prepared.quotas)
            certified = certify(job, plan, allocated, 0, top_ids=self.bought is not None)
            results, lists = [ArmResult(plan, allocated, certified)], certified.resellers
            metrics = measure(job, results, lists, self.resellers.count, plan.settings)
            row = {
                name: value for name, value in metrics.platform.row.items() if name != "cluster_id"
            }
            for name in "reseller_gini", "income_gap":
                row[f"mean_cluster_{name}"] = np.mean([one[name] for one in metrics.clusters])
            if self.bought is not None:
                row |= _realised(lists, self.bought, "") | _realised(lists, self.bought, "top_")
        floors = np.quantile(plan.default_floors, [0, 0.5, 1], method="lower").tolist()
        row |= zip(("min_resellers", "median_floor", "highest_floor"), floors, strict=True)
        return row | {"seconds": allocated.summaries["seconds"].sum()}


@contextmanager
def open_trials(
    settings: Settings, date: datetime.date | None, spark: SparkSession | None = None
) -> Iterator[Trials]:
    """Read, learn and cluster once."""
    with session_for(settings, spark) as session, Context(session, settings.seed) as job:
        precompile(job, settings)
        logs = read(job, settings, date)
        yield Trials.of(job, logs.inputs, learn(job, logs, settings), settings)


def check_bounds(
    job: Context,
    inputs: Inputs,
    frame: DataFrame,
    count: int,
    base: PreviousRun | None,
    settings: Settings,
) -> tuple[Resellers, list[Plan]]:
    """Find out without a model whether lists exist for `count` resellers, as if in one cluster.

    Raises
    ------
    InfeasibleError
        If none do.
    """
    resellers = Resellers(
        with_rules(frame.select("reseller_id", "key"), inputs, settings, base), count
    )
    plans = constrain(job, resellers, inputs, None, base, settings)
    for plan in plans:
        if rules_in_force(settings) or plan.whole.bounds_suppliers:  # else the counts decided it
            allocate(job, plan, None, set_quotas(job, plan, None))
    return resellers, plans


def _bought(inputs: Inputs, settings: Expertise) -> DataFrame:
    """Count a pair's units as expected revenue does: all of them, or one."""
    later = inputs.later.where(F.col("day") < day_number(inputs.date) + settings.horizon_days)
    revenue = pa.Table.from_pandas(inputs.products[["product_id", "revenue"]], preserve_index=False)
    units = F.sum("units") if settings.units == "learned" else F.min(F.lit(1))
    pairs = later.groupBy("reseller_id", "product_id").agg(units.alias("units"))
    return pairs.join(F.broadcast(from_arrow(later.sparkSession, revenue)), "product_id", "inner")


def _realised(lists: DataFrame, bought: DataFrame, side: str) -> dict[str, Any]:
    """Return what was really bought of the lists, or with a `side` of "top_" of the top lists."""
    listed = lists.select("reseller_id", F.explode(f"{side}product_ids").alias("product_id"))
    hits = listed.join(bought, ["reseller_id", "product_id"], "inner")
    sums = hits.agg(
        F.coalesce(F.sum(hits.units * hits.revenue), F.lit(0.0)).alias(f"{side}realised_revenue"),
        F.count("*").alias(f"{side}entries_sold"),
        F.count_distinct("product_id").alias(f"{side}products_sold"),
    )
    return sums.collect()[0].asDict()
