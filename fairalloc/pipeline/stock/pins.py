"""Drop the pins that the stock can't carry, before anything else counts on them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark import Broadcast
from pyspark.sql import Window
from pyspark.sql import functions as F

from fairalloc.engine.arrow import Batches, map_in_arrow
from fairalloc.expertise.frames import flatten, read_profiles
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.products import PIN_MARGIN, ProductData
from fairalloc.pipeline.resellers import Resellers, left_join
from fairalloc.runs.shortfalls import EXAMPLES, Shortfall
from fairalloc.settings.experiment import Experiment

_SCHEMA = pa.schema(
    dict.fromkeys(["reseller_id", "arm"], pa.string())
    | {"product": pa.int32(), "units": pa.float64(), "stock": pa.float64()}
)


def drop_pins(
    job: Context,
    resellers: Resellers,
    products: "Broadcast[ProductData]",
    experiment: Experiment | None,
) -> tuple[Resellers, list[Shortfall]]:
    """Move the pins that don't fit from ``pinned`` to ``dropped_pins``, and say which they were.

    A product keeps as many of its pins as it can, so those that sell the least stay.
    """
    data = products.value
    if "pinned" not in resellers.frame.columns or not data.is_limited:
        return resellers, []

    def with_units(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            yield _stocked_pins(batch, products.value)

    frame = job.cached(resellers.frame)
    pinning = frame.where(F.size("pinned") > 0)
    if experiment is not None:
        pinning = pinning.where(F.col("arm").isin(*filter(experiment.has_lists, experiment.shares)))
    used = F.sum("units").over(Window.partitionBy("product").orderBy("units", "reseller_id"))
    fits = (F.col("stock") > 0) & (used <= F.col("stock"))
    pins = job.cached(map_in_arrow(pinning, with_units, _SCHEMA).withColumn("fits", fits))
    names = F.sort_array(F.collect_list(F.when(~F.col("fits"), F.col("reseller_id"))))
    by_product = pins.groupBy("product", "arm").agg(
        F.count("*"), F.size(names).alias("lost"), F.slice(names, 1, EXAMPLES)
    )
    short = sorted(by_product.where(F.col("lost") > 0).collect())
    if not short:
        return resellers, []

    dropped = F.sort_array(F.collect_list("product")).alias("dropped_pins")
    frame = left_join(frame, pins.where(~F.col("fits")).groupBy("reseller_id").agg(dropped))
    kept = F.coalesce(F.array_except("pinned", "dropped_pins"), "pinned")
    shortfalls = []
    for j, arm, asked, lost, examples in short:
        promise = Shortfall(
            "pinned", data.ids[j].as_py(), asked, asked - lost, data.cause([j]), arm
        )
        shortfalls.append(promise._replace(resellers=lost, examples=tuple(examples)))
    return replace(resellers, frame=frame.withColumn("pinned", kept)), shortfalls


def _stocked_pins(rows: pa.RecordBatch, data: ProductData) -> pa.RecordBatch:
    """Return the pins of products with a stock. Without a model, they are taken to sell nothing."""
    sizes, products = flatten(rows["pinned"])
    stocked = np.isfinite(data.stock[products])
    owners, products = np.repeat(np.arange(len(rows)), sizes)[stocked], products[stocked]
    units = np.zeros(len(products))
    if data.model is not None:
        units = data.utilities(read_profiles(rows)).expected_units(owners, products)
    arms = rows["arm"].take(owners) if "arm" in rows.schema.names else [None] * len(owners)
    stock = data.stock[products] * (1 - PIN_MARGIN)
    return pa.record_batch(
        [rows["reseller_id"].take(owners), arms, products, units, stock], _SCHEMA
    )
