"""From the inputs to one row of events for each reseller, on Spark."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.errors import InputError
from fairalloc.expertise.frames import flatten, reseller_key
from fairalloc.expertise.history import DAY_OFFSET, DAY_SHIFT, PRODUCT_SHIFT, Events
from fairalloc.expertise.trends import DailyCounts
from fairalloc.inputs.read import Inputs


def product_numbers(inputs: Inputs) -> DataFrame:
    """Return each ``product_id`` with its row number, ``product``, ready to be joined."""
    ids = pa.array(inputs.products["product_id"], pa.string())
    table = pa.table({"product_id": ids, "product": np.arange(len(ids))})
    return F.broadcast(inputs.purchases.sparkSession.createDataFrame(table))


def reseller_events(inputs: Inputs, seed: int) -> DataFrame:
    """Return ``reseller_id``, ``key`` and sorted ``events`` for all who bought, clicked or joined.

    Events of products that can't be listed are left out, but their resellers are not.
    """
    logs = inputs.purchases.withColumn("click", F.lit(0))
    if inputs.clicks is not None:
        logs = logs.unionByName(inputs.clicks.withColumn("click", F.lit(1)), True)
    code = (
        F.shiftleft("product", PRODUCT_SHIFT)
        + F.shiftleft(F.col("day") + DAY_OFFSET, DAY_SHIFT)
        + F.col("click")
    )
    coded = logs.join(product_numbers(inputs), "product_id", "left").select(
        "reseller_id", code.alias("code")
    )
    if "resellers" in inputs.tables:
        coded = coded.unionByName(inputs.tables["resellers"], allowMissingColumns=True)
    return (
        coded.repartition("reseller_id")
        .groupBy("reseller_id")
        .agg(F.sort_array(F.collect_set("code")).alias("events"))
        .select("reseller_id", reseller_key(seed), "events")
    )


def read_events(table: pa.Table | pa.RecordBatch) -> Events:
    """Turn rows of `reseller_events` into arrays."""
    return Events.decode(table["key"].to_numpy(), *flatten(table["events"]))


def daily_counts(resellers: DataFrame) -> DailyCounts:
    """Count the resellers behind each product's events on each day.

    Raises
    ------
    InputError
        If there is no purchase to learn from.
    """
    counts = resellers.select(F.explode("events").alias("code")).groupBy("code").count()
    table = counts.toArrow().sort_by("code")
    one = Events.decode(np.zeros(1), np.array([len(table)]), table["code"].to_numpy())
    if one.clicks.all():
        raise InputError(
            "No purchase is of a product that can be listed. Check that the purchases and the "
            "catalogue use the same product ids, and that those products are available."
        )
    return DailyCounts(one.products, one.days, one.clicks, table["count"].to_numpy())
