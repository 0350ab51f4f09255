"""Write a run's tables, as ``docs/format.md`` describes them."""

import math

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.threads import SparkThreads
from fairalloc.expertise.frames import as_lists
from fairalloc.pipeline.allocate import Lists
from fairalloc.pipeline.finish import Solution
from fairalloc.pipeline.limits import UNLIMITED
from fairalloc.pipeline.measure import Measures
from fairalloc.pipeline.rules import match_columns
from fairalloc.runs.publish import Draft

# What a shard's rows hold beside the model and the rules.
_WORKING = {"reseller_id", "key", "cluster_id", "shard", "slot", "active"}
_WORKING |= {"previous", "since", "previous_cluster"}
_RESELLERS_PER_FILE = 140_000
# Small row groups let a reader fetch one reseller without the rest.
_ROW_GROUP_BYTES = 1 << 20


def write_tables(draft: Draft, solution: Solution, measures: Measures) -> None:
    """Write the tables with a row for each reseller from the executors, the others from here."""
    shards, platform = solution.lists.promise.shards, solution.lists.promise.platform
    files = math.ceil(platform.resellers / _RESELLERS_PER_FILE)

    def by_reseller(frame: DataFrame, *columns: str) -> DataFrame:
        narrow = frame.select("reseller_id", *columns)
        spread = narrow.repartitionByRange(files, "reseller_id")
        return spread.sortWithinPartitions("reseller_id")

    def write(name: str, frame: DataFrame) -> None:
        writer = frame.write.option("parquet.block.size", _ROW_GROUP_BYTES)
        writer.option("maxRecordsPerFile", 0).parquet(draft.uri(name))

    arrays = "product_ids", "expertises", "units", "utilities", "favourites", "pins", "since"
    lists = by_reseller(solution.rows, "cluster_id", *arrays)
    entries = lists.select("*", F.posexplode("product_ids").alias("place", "product_id"))
    allocations = entries.select(
        "reseller_id",
        "product_id",
        (F.col("place") + 1).alias("rank"),
        "cluster_id",
        F.get("expertises", "place").cast("double").alias("expertise"),
        F.get("utilities", "place").alias("utility"),
        F.get("favourites", "place").alias("favourite"),
        F.get("pins", "place").alias("pinned"),
        F.date_from_unix_date(F.get("since", "place")).alias("since"),
        F.get("units", "place").cast("double").alias("units"),
    )
    resellers = solution.rows.withColumn("products", F.size("pins"))
    columns = "cluster_id", "products", "utility", "top_utility", "active"
    stored = [name for name in shards.resellers.columns if name not in _WORKING]
    tables = {
        "allocations": allocations,
        "resellers": by_reseller(resellers, *columns),
        "model/resellers": by_reseller(shards.resellers, *stored),
    }
    with SparkThreads(resellers.sparkSession, len(tables)) as pool:
        list(pool.map(write, tables, tables.values()))
    products, model = _products(solution.lists, measures), platform.stock.value.model
    assert model is not None
    modelled = {"product_id": products["product_id"], "factors": as_lists(model.factors)}
    if model.units is not None:
        modelled["units"] = model.units
    draft.write_table("products", products)
    draft.write_table("model/products", pa.table(modelled))
    draft.write_table("metrics", pa.Table.from_pandas(measures.table, preserve_index=False))


def _products(lists: Lists, measures: Measures) -> pa.Table:
    platform, turns = lists.promise.platform, lists.promise.turns
    products, welfare = platform.inputs.products, measures.table["nash_welfare"].iloc[0]
    floors, ceilings = lists.floors.sum(axis=0), lists.promise.limits().max_resellers
    prices = np.where(np.abs(lists.prices) < 1e-12, 0, lists.prices)
    capped, optional = ceilings < platform.resellers, {}
    if names := match_columns(platform.settings):
        cells = products[names].to_numpy(object).tolist()
        optional["match"] = pa.array(cells, pa.list_(pa.string()), from_pandas=True)
    if turns is not None:
        optional["unrounded_floor"], optional["owed_before"] = turns[:2]
        optional["owed"] = turns.owed(measures.counted)
    return pa.table(
        {
            **{
                name: pa.array(products[name], pa.string(), from_pandas=True)
                for name in ("product_id", "name", "category")
            },
            "revenue": products["revenue"].to_numpy(np.float64),
            "min_resellers": floors,
            "max_resellers": pa.array(ceilings, mask=ceilings >= UNLIMITED),
            "resellers": measures.listed,
            "active_resellers": measures.counted,
            "utility": measures.utility,
            "price": np.maximum(prices, 0),
            "welfare_cost": -welfare * np.expm1(-np.maximum(prices, 0) / platform.resellers),
            "ceiling_price": np.maximum(-prices, 0) * capped,
            **optional,
        }
    )
