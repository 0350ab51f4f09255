"""Write a run's tables, as ``docs/format.md`` describes them."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.expertise.frames import as_lists
from fairalloc.pipeline.allocate import Solution
from fairalloc.pipeline.cluster import Platform
from fairalloc.pipeline.limits import UNLIMITED
from fairalloc.pipeline.price import Quotas
from fairalloc.runs.publish import Draft

_RESELLERS_PER_FILE = 140_000
# Small row groups let a reader fetch one reseller without the rest.
_ROW_GROUP_BYTES = 1 << 20


def write_tables(
    draft: Draft, platform: Platform, quotas: Quotas, solution: Solution, metrics: pd.DataFrame
) -> None:
    """Write the tables with a row for each reseller from the executors, the others from here."""
    files = math.ceil(platform.resellers / _RESELLERS_PER_FILE)

    def by_reseller(frame: DataFrame, *columns: str) -> DataFrame:
        narrow = frame.select("reseller_id", *columns)
        spread = narrow.repartitionByRange(files, "reseller_id")
        return spread.sortWithinPartitions("reseller_id")

    def write(name: str, frame: DataFrame) -> None:
        frame.write.option("parquet.block.size", _ROW_GROUP_BYTES).option(
            "maxRecordsPerFile", 0
        ).parquet(draft.uri(name))

    lists = by_reseller(
        solution.lists, "cluster_id", "product_ids", "expertises", "utilities", "favourites"
    )
    entries = lists.select("*", F.posexplode("product_ids").alias("place", "product_id"))
    write(
        "allocations",
        entries.select(
            "reseller_id",
            "product_id",
            (F.col("place") + 1).alias("rank"),
            "cluster_id",
            F.get("expertises", "place").cast("double").alias("expertise"),
            F.get("utilities", "place").alias("utility"),
            (F.col("place") < F.col("favourites")).alias("favourite"),
        ),
    )
    resellers = solution.lists.withColumn("products", F.size("expertises"))
    write("resellers", by_reseller(resellers, "cluster_id", "products", "utility", "top_utility"))
    model = by_reseller(platform.shards.resellers, "factors", "history", "adjustments")
    write("model/resellers", model)
    products = _products(platform, quotas, solution, metrics["nash_welfare"].iloc[0])
    factors = as_lists(platform.learned.model.factors)
    draft.write_table("products", products)
    draft.write_table(
        "model/products", products.select(["product_id"]).append_column("factors", factors)
    )
    draft.write_table("metrics", pa.Table.from_pandas(metrics, preserve_index=False))


def _products(platform: Platform, quotas: Quotas, solution: Solution, welfare: float) -> pa.Table:
    products, (floors, ceilings) = platform.inputs.products, quotas.limits[2:]
    prices = np.where(np.abs(quotas.prices) < 1e-12, 0, quotas.prices)
    capped = ceilings < platform.resellers
    return pa.table(
        {
            **{
                name: pa.array(products[name], pa.string(), from_pandas=True)
                for name in ("product_id", "name", "category")
            },
            "revenue": products["revenue"].to_numpy(np.float64),
            "min_resellers": floors,
            "max_resellers": pa.array(ceilings, mask=ceilings >= UNLIMITED),
            "resellers": solution.exposure.sum(axis=0),
            "utility": solution.product_utility.sum(axis=0),
            "price": np.maximum(prices, 0),
            "welfare_cost": -welfare * np.expm1(-np.maximum(prices, 0) / platform.resellers),
            "ceiling_price": np.maximum(-prices, 0) * capped,
        }
    )
