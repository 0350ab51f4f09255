"""Let ``rules.keep_best`` give way where its pins would break a ceiling or the stock."""

import numpy as np
import pyarrow as pa
from pyspark.sql import Window
from pyspark.sql import functions as F

from fairalloc.pipeline.bounds.derived import all_ceilings
from fairalloc.pipeline.bounds.scope import Counts, Quota
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.resellers import left_join
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, map_shards

# A kept entry, with its share of the top list's worth, what it uses and what is left to use.
_SCHEMA = pa.schema(
    {"reseller_id": pa.string()}
    | dict.fromkeys(["scope", "product", "supplier"], pa.int64())
    | dict.fromkeys(["share", "places", "units"], pa.float64())
    | dict.fromkeys(["product_room", "stock", "supplier_room"], pa.float64())
)
# Of the stock, this share is left for rounding and for the other entries that a floor needs.
_STOCK_RESERVE = 1e-3


def trim_kept(
    job: Context, shards: Shards, requested: Quota, counts: list[Counts]
) -> Shards | None:
    """Return shards without the kept entries that don't fit, or None if all do.

    Where a product or a supplier has too many, it stays with the resellers to whom it matters most.
    """
    data, scopes, spare, over = shards.data, shards.scopes, [], []
    for own in counts:
        products, suppliers = all_ceilings(shards.config.settings, requested, own, data)
        floors = np.nan_to_num(requested.products.floors)
        # Kept entries fill their own product's floor, and must leave room for the others'.
        unfilled = (floors - own.pinned - own.kept).clip(0)
        places = products - own.pinned
        stock = (requested.stock - own.pinned_units) * (1 - _STOCK_RESERVE)
        # Kept entries sell the most. If a floor of such entries would pass the stock, they go, and
        # the market finds resellers who sell less.
        needed = (floors - own.pinned) * own.kept_units / own.kept.clip(1)
        stock[(needed > stock) & (own.kept_units > stock / 2)] = 0
        entries = (suppliers - data.by_supplier(own.pinned + unfilled))[data.supplier]
        spare.append(np.stack([places, stock, entries]))
        used = np.stack([own.kept, own.kept_units, data.by_supplier(own.kept)[data.supplier]])
        over.append((used > spare[-1].clip(0)).any(axis=0))
    if not np.any(over):
        return None

    def contested(shard: Shard, _: Arrays) -> pa.Table:
        scope, revenue = scopes[shard.number], shard.data.revenue
        kept, worth = shard.pairs("kept"), shard.worth(shard.pairs("top"))
        chosen = over[scope][kept.products]
        resellers, products = kept.resellers[chosen], kept.products[chosen].astype(np.int64)
        units = shard.expected_units(resellers, products)
        columns = [
            shard.table["reseller_id"].take(resellers),
            np.full(len(products), scope),
            products,
            shard.data.supplier[products],
            shard.lifted_units(resellers, products)
            * revenue[products]
            / worth[resellers].clip(1e-300),
            np.full(len(products), float(not shard.idle)),
            units,
            *spare[scope][:, products],
        ]
        return pa.table(columns, schema=_SCHEMA)

    entries = map_shards(shards, contested, _SCHEMA).withColumn("fits", F.lit(True))
    for key, amount, limit in (
        ("product", "places", "product_room"),
        ("product", "units", "stock"),
        ("supplier", "places", "supplier_room"),
    ):
        order = Window.partitionBy("scope", key).orderBy(F.desc("share"), "reseller_id", "product")
        # One entry that is too large by itself must not shut out the smaller ones behind it.
        able = F.col("fits") & ((F.col(amount) <= F.col(limit)) | (F.col(amount) == 0))
        total = F.sum(F.when(able, F.col(amount)).otherwise(0)).over(order)
        entries = entries.withColumn(
            "fits", able & ((F.col(amount) == 0) | (total <= F.col(limit)))
        )
    collected = F.collect_list(F.col("product").cast("int")).alias("dropped")
    dropped = entries.where(~F.col("fits")).groupBy("reseller_id").agg(collected)
    kept = F.coalesce(F.array_except("kept", "dropped"), "kept")
    rows = left_join(shards.resellers, dropped).withColumn("kept", kept).drop("dropped")
    return shards.with_rows(job, rows)
