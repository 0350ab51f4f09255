"""The metrics: a row for the platform, one for each cluster, and one for each arm."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.constraints.bounds import Range
from fairalloc.allocation.market.bound import dual_constant
from fairalloc.allocation.market.prices import Prices
from fairalloc.allocation.metrics import welfare_from_logs
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.engine.arrow import apply_in_arrow, to_arrow
from fairalloc.pipeline.bounds.scope import Floors, Scope
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.output.accumulator import Sums, merge, read_sums
from fairalloc.pipeline.output.distribution import distributions
from fairalloc.pipeline.output.sums import SUMS, WHOLE, metrics_of
from fairalloc.pipeline.products import ProductData
from fairalloc.pipeline.results import ArmResult
from fairalloc.settings.load import Settings

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Measured:
    """The `row` of the metrics of an arm or of the platform, and the sums behind it."""

    row: Row
    by_product: dict[str, np.ndarray]
    sums: dict[str, float]


@dataclass(frozen=True, eq=False)
class Metrics:
    """The figures of the `platform` and of its `arms`, and the rows of its `clusters`.

    `arms` has only those with lists, and `arm_sizes` all. `unserved` resellers are to get no list:
    by their length, or by their arm.
    """

    platform: Measured
    arms: list[Measured]
    clusters: list[Row]
    arm_sizes: dict[str | None, int]
    unserved: int


def measure(
    job: Context, results: list[ArmResult], resellers: DataFrame, count: int, settings: Settings
) -> Metrics:
    """Finish the lists of all arms, and measure them. `resellers` has all `count` rows."""
    names = [result.plan.arm for result in results]
    groups = [F.col("cluster_id"), F.lit(WHOLE)]
    numbers: dict[str | None, int] = {None: WHOLE}
    if settings.experiment is not None:  # the arms' numbers go on below the platform's
        numbers = {name: WHOLE - 1 - k for k, name in enumerate(settings.experiment.shares)}
        # On Spark 3.5, F.array_position takes no column as the value.
        place = F.call_function("array_position", F.array(*map(F.lit, numbers)), F.col("arm"))
        groups.append((WHOLE - place).cast("int"))
    products = len(results[0].plan.data)
    with job.stage("prove and measure"):
        sums = _merged([result.certified.sums for result in results], products)
        spread = distributions(resellers, count, groups)
    unserved = {group: row.pop("unserved") for group, row in spread.items()}
    arms = [
        _arm(result, spread[numbers[name]], sums[WHOLE, name])
        for name, result in zip(names, results, strict=True)
    ]
    whole = merge([sums[WHOLE, name] for name in names], products)
    usual = metrics_of(whole)
    clusters = [
        _cluster(cluster, spread[cluster], sums.get((cluster, None)), usual, results)
        for cluster in sorted(spread)
        if cluster >= 0
    ]
    platform = arms[0] if names[0] is None else _platform(arms, spread[WHOLE] | usual, whole)
    share = {"violating_cluster_share": np.mean([row["violations"] != 0 for row in clusters])}
    sizes = {name: spread[k]["resellers"] for name, k in numbers.items() if k in spread}
    return Metrics(
        replace(platform, row=platform.row | share), arms, clusters, sizes, unserved[WHOLE]
    )


def _arm(result: ArmResult, spread: Row, sums: Sums) -> Measured:
    plan, allocated, earners = result.plan, result.allocated, _earners(spread)
    by_product, totals = sums.by_product, sums.totals
    scope, floors, data = plan.whole, allocated.all_floors, plan.data
    places = by_product["active_resellers"]

    def bound(name: str, terms: ScoreTerms | None) -> float:
        constant = _constant(allocated.prices, terms, scope, floors, data)
        return welfare_from_logs(earners, totals[name] + constant)

    welfare = welfare_from_logs(earners, totals["welfare_bound"])
    if result.certified.priced_welfare:
        welfare = bound("welfare_bound", None)
    wrong = Range(floors.products, scope.products.reachable).outside(places)
    wrong += Range(floors.suppliers, scope.suppliers.ceilings).outside(data.by_supplier(places))
    wrong += int(np.count_nonzero(by_product["units"] > scope.stock))
    row = _row(None, spread | metrics_of(sums), welfare, allocated.summaries, wrong)
    if plan.settings.lift.in_force and earners:
        row["score"] *= np.exp(totals["log_lift"] / earners)
        row["score_bound"] = bound("score_bound", None)
    if (terms := plan.terms) is not None and earners:
        row["score"] *= np.exp(terms.log_bonus(by_product["lifted"]))
        # The proof weighs the bonus by all who could earn. If fewer do, the surplus comes off at
        # the least that the bonus can be.
        surplus = (terms.earners / earners - 1) * terms.log_bonus(np.zeros(len(data)))
        row["score_bound"] = bound("score_bound", terms) * np.exp(-surplus)
    return Measured(row, by_product, totals)


def _cluster(
    cluster: int, spread: Row, sums: Sums | None, usual: Row, results: list[ArmResult]
) -> Row:
    """`usual` gives the metrics' names and types. Without `sums`, nobody in it has a list."""
    found = sums.totals if sums else {}
    figures = spread | {name: type(value)(found.get(name, 0)) for name, value in usual.items()}
    bound, wrong, summaries = found.get("cluster_bound", 0.0), 0, []
    for result in results:
        plan, allocated = result.plan, result.allocated
        own = np.flatnonzero(plan.shards.clusters == cluster)
        summaries.append(allocated.summaries[allocated.summaries.index.isin(own)])
        if plan.settings.allocation.scope == "platform":
            wrong += summaries[-1]["wrong_exposures"].sum()
        elif len(own):
            number = plan.shards.scopes[own[0]]
            scope, floors = plan.scopes[number], allocated.floors[number]
            if not plan.settings.lift.in_force:  # with it, the prices bound only the score
                bound += _constant(allocated.scope_prices[number], None, scope, floors, plan.data)
            allowed = Range(floors.products, scope.products.reachable)
            wrong += allowed.outside(allocated.exposure[number])
    welfare = welfare_from_logs(_earners(spread), bound)
    row = _row(cluster, figures, welfare, pd.concat(summaries), wrong)
    if any(one.plan.terms or one.plan.settings.lift.in_force for one in results):
        # A cluster has no score of its own.
        row |= {"score": np.nan, "score_bound": np.nan}
    return row


def _platform(arms: list[Measured], figures: Row, sums: Sums) -> Measured:
    """Put arms together. Each has its own market, so their bounds together are the platform's."""
    rows = pd.DataFrame([arm.row for arm in arms])
    summaries = pd.DataFrame({"wrong_lengths": rows["violations"], "gap": rows["solver_gap"]})
    row = _row(None, figures, np.inf, summaries, 0)
    earning = rows[_earners(rows) > 0]
    for name in "upper_bound", "score", "score_bound":
        row[name] = welfare_from_logs(_earners(figures), _earners(earning) @ np.log(earning[name]))
    return Measured(row, sums.by_product, sums.totals)


def _row(
    cluster: int | None, figures: Row, bound: float, summaries: pd.DataFrame, wrong: int
) -> Row:
    violations = int(wrong + summaries["wrong_lengths"].sum())
    return {
        "cluster_id": cluster,
        **figures,
        "upper_bound": bound,
        "score": figures["nash_welfare"],
        "score_bound": bound,
        "violations": violations,
        "solver_gap": float(summaries["gap"].astype(float).max(skipna=False)),
        "violating_cluster_share": float(violations != 0),
    }


def _constant(
    prices: Prices, terms: ScoreTerms | None, scope: Scope, floors: Floors, data: ProductData
) -> float:
    bounds = scope.problem(data, floors)
    return dual_constant(prices, terms, bounds.limits, bounds.suppliers, bounds.max_utility)


def _earners(row: Any) -> Any:
    return row["resellers"] - row["zero_utility_resellers"]


def _merged(frames: list[DataFrame], products: int) -> dict[tuple[int, str | None], Sums]:
    """Merge the shards' sums for each arm and for each cluster.

    A cluster's arrays stay on its executor, which puts their metrics among its totals.
    """
    schema = pa.schema(SUMS)

    def add(group: pa.Table) -> pa.Table:
        group = group.sort_by([("arm", "ascending"), ("shard", "ascending")])
        sums, cluster = merge(list(read_sums(group)), products), group["cluster_id"][0].as_py()
        if cluster != WHOLE:
            sums = Sums(sums.totals | metrics_of(sums), {}, np.zeros(0))
        key = {"cluster_id": cluster, "arm": group["whole_arm"][0].as_py()}
        return pa.Table.from_pylist([key | sums.as_row()], schema)

    arm = F.when(F.col("cluster_id") == WHOLE, F.col("arm")).alias("whole_arm")
    groups = reduce(DataFrame.union, frames).select("*", arm).groupBy("cluster_id", "whole_arm")
    rows = to_arrow(apply_in_arrow(groups, add, schema))
    keys = zip(rows["cluster_id"].to_pylist(), rows["arm"].to_pylist(), strict=True)
    return dict(zip(keys, read_sums(rows), strict=True))
