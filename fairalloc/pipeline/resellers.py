"""Put each reseller's rules, previous list and arm into its row, where the tasks read them."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.expertise.events import product_numbers
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.pipeline.products import match_columns
from fairalloc.settings.load import Settings
from fairalloc.settings.rules import PAIR_INPUTS, Does
from fairalloc.text import counted

LENGTH_COLUMNS = ("min_products", "max_products")


@dataclass(frozen=True, eq=False)
class Resellers:
    """A `frame` with one row for each of `count` resellers.

    Beside the profile and ``cluster_id``, it has these columns where they are in force: ``match``,
    ``min_products``, ``max_products``, one for each of `PAIR_INPUTS`, ``last_event``,
    ``active``, ``previous``, ``since``, ``previous_cluster`` and ``arm``.
    """

    frame: DataFrame
    count: int


def with_rules(
    frame: DataFrame, inputs: Inputs, settings: Settings, base: PreviousRun | None
) -> DataFrame:
    """Add the columns that `Resellers` lists."""
    roster, matched = inputs.tables.get("resellers"), match_columns(settings.rules)
    if roster is not None:
        columns = [F.col(name).cast("int") for name in LENGTH_COLUMNS if name in roster.columns]
        if matched:
            columns.append(F.array(*matched).alias("match"))
        if columns:
            frame = left_join(frame, roster.select("reseller_id", *columns))
    if matched:  # one who is not on the roster has no values
        blank = F.array_repeat(F.lit(None).cast("string"), len(matched))
        frame = frame.withColumn("match", F.coalesce("match", blank))
    nothing = F.array().cast("array<int>")
    for name, rule in PAIR_INPUTS.items():
        if (pairs := inputs.tables.get(name)) is not None:
            # An unknown product leaves an empty list, so that [allowed] still restricts.
            numbered = pairs.join(product_numbers(inputs), "product_id", "left")
            products = F.sort_array(F.collect_set(F.col("product").cast("int"))).alias(name)
            frame = left_join(frame, numbered.groupBy("reseller_id").agg(products))
            if rule.does is not Does.RESTRICTS:
                frame = frame.withColumn(name, F.coalesce(name, nothing))
    if (days := settings.rules.active_days) is not None:
        frame = left_join(frame, _last_events(inputs, settings, base))
        recent = F.col("last_event") >= day_number(inputs.date) - days
        frame = frame.withColumn("active", F.coalesce(recent, F.lit(True)))  # newcomers are
    if base is not None:
        frame = left_join(frame, base.lists).withColumns(
            {name: F.coalesce(name, nothing) for name in ("previous", "since")}
            | {"previous_cluster": F.coalesce("previous_cluster", F.lit(-1))}
        )
    if settings.experiment is not None:
        frame = frame.withColumn("arm", F.expr(settings.experiment.arm_sql()))
    return frame


def unknown_activity(frame: DataFrame, inputs: Inputs, settings: Settings) -> list[str]:
    """Return a warning if resellers who count as newcomers may have events in unread rows."""
    if not (settings.rules.active_days and inputs.partly_read):
        return []
    if not (unknown := frame.where(F.col("last_event").isNull()).count()):
        return []
    return [
        f"No event is known of {counted(unknown, 'reseller')}, so they count as newcomers, and "
        "thus as active (rules.active_days). purchases.history_days left the older "
        f"{' and '.join(inputs.partly_read)} unread, where they may have some. Run once without "
        "it, and later runs will remember their last events; or take them off the roster."
    ]


def left_join(resellers: DataFrame, more: DataFrame) -> DataFrame:
    """Join on the executors: a broadcast would bring a row for each reseller to the driver."""
    return resellers.join(more.hint("merge"), "reseller_id", "left")


def _last_events(inputs: Inputs, settings: Settings, base: PreviousRun | None) -> DataFrame:
    known = [inputs.clicks, inputs.earlier_events]
    if base is not None and settings.purchases.history_days:
        known.append(base.last_events)
    events = inputs.purchases.select("reseller_id", "day")
    for more in known:
        events = events if more is None else events.union(more.select("reseller_id", "day"))
    return events.groupBy("reseller_id").agg(F.max("day").cast("int").alias("last_event"))
