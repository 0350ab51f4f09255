"""From the inputs to one row of events for each reseller, on Spark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import from_arrow, to_arrow
from fairalloc.errors import InputError
from fairalloc.expertise.frames import flatten, reseller_key
from fairalloc.expertise.history import DAY_OFFSET, DAY_SHIFT, PRODUCT_SHIFT, Events
from fairalloc.expertise.season import Season
from fairalloc.expertise.trends import DailyCounts
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.settings.expertise import Expertise

_FIXED_POINT, _MAX_UNITS = 10_000, 1e9


def known_products(inputs: Inputs) -> pd.DataFrame:
    """Return the products that can be listed, and after them those that were only bought."""
    columns = ["product_id", "name", "category"]
    return pd.concat([inputs.products[columns], inputs.delisted[columns]], ignore_index=True)


def product_numbers(inputs: Inputs, products: pd.DataFrame | None = None) -> DataFrame:
    """Return each ``product_id`` with its row number, ``product``, ready to be joined."""
    ids = pa.array((inputs.products if products is None else products)["product_id"], pa.string())
    table = pa.table({"product_id": ids, "product": np.arange(len(ids))})
    return F.broadcast(from_arrow(inputs.purchases.sparkSession, table))


def reseller_events(inputs: Inputs, seed: int, with_units: bool = False) -> DataFrame:
    """Return ``reseller_id``, ``key`` and sorted ``events`` for all who bought, clicked or joined.

    Products are numbered as in `known_products`. Clicks on any others are left out, but their
    resellers are not. `with_units` adds ``amounts``, the units of each event.
    """
    logs = inputs.purchases.withColumn("click", F.lit(0))
    if inputs.clicks is not None:
        logs = logs.unionByName(inputs.clicks.withColumn("click", F.lit(1)), True)
    code = (
        F.shiftleft("product", PRODUCT_SHIFT)
        + F.shiftleft(F.col("day") + DAY_OFFSET, DAY_SHIFT)
        + F.col("click")
    )
    coded = logs.join(product_numbers(inputs, known_products(inputs)), "product_id", "left").select(
        "reseller_id", code.alias("code"), "units"
    )
    if "resellers" in inputs.tables:
        coded = coded.unionByName(inputs.tables["resellers"], allowMissingColumns=True)
    coded, key = coded.repartition("reseller_id"), reseller_key(seed)
    if not with_units:
        events = F.sort_array(F.collect_set("code")).alias("events")
        return coded.groupBy("reseller_id").agg(events).select("reseller_id", key, "events")
    # Units are summed in fixed point, as a sum of floats would depend on the rows' order.
    parts = F.round(F.least(F.coalesce("units", F.lit(0)), F.lit(_MAX_UNITS)) * _FIXED_POINT).cast(
        "long"
    )
    amount = (F.sum(parts) / _FIXED_POINT).cast("float").alias("amount")
    event = F.when(F.col("code").isNotNull(), F.struct("code", "amount"))
    return (
        coded.groupBy("reseller_id", "code")
        .agg(amount)
        .groupBy("reseller_id")
        .agg(F.sort_array(F.collect_list(event)).alias("all"))
        .select(
            "reseller_id",
            key,
            F.col("all.code").alias("events"),
            F.col("all.amount").alias("amounts"),
        )
    )


def read_events(table: pa.Table | pa.RecordBatch) -> Events:
    """Turn rows of `reseller_events` into arrays."""
    events = Events.decode(table["key"].to_numpy(), *flatten(table["events"]))
    if "amounts" not in table.column_names:
        return events
    return replace(events, units=flatten(table["amounts"])[1].astype(np.float64))


def daily_counts(resellers: DataFrame, listable: int) -> DailyCounts:
    """Count the resellers behind each product's events on each day.

    Raises
    ------
    InputError
        If there is no purchase of the first `listable` products.
    """
    counts = resellers.select(F.explode("events").alias("code")).groupBy("code").count()
    table = to_arrow(counts).sort_by("code")
    counted = Events.decode(np.zeros(1), np.array([len(table)]), table["code"].to_numpy())
    if counted.clicks[counted.products < listable].all():
        raise InputError(
            "No purchase is of a product that can be listed. Check that the purchases and the "
            "catalogue use the same product ids, and that those products are available."
        )
    return DailyCounts(counted.products, counted.days, counted.clicks, table["count"].to_numpy())


def season_of(inputs: Inputs, settings: Expertise) -> Season | None:
    """Return what tells the season, if the settings ask for it."""
    if not settings.season:
        return None
    return Season(inputs.daily_purchases, day_number(inputs.date), settings.horizon_days)
