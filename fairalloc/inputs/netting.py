"""From a log's rows to net sales: count each line once, subtract returns, and sum by product."""

from collections import Counter

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from fairalloc.engine.arrow import to_arrow
from fairalloc.errors import InputError
from fairalloc.inputs.catalog import check_product_count
from fairalloc.inputs.limits import MAX_PRODUCTS
from fairalloc.inputs.roles import shorten
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.times import DAY

_PAIR = ["reseller_id", "product_id"]
_BROADCAST_ROWS = 500_000


def mark_repeated_lines(rows: DataFrame) -> DataFrame:
    """Add ``repeated``, which is false for one row of each line id: that of the last file.

    A return may carry the id of the line that it undoes. ``clash`` marks an id that one file gives
    to different products or resellers.
    """
    line, units = F.col("line"), F.col("units")
    # Rows without an id are spread out, or they would all meet in one task.
    same = Window.partitionBy(line, units < 0, F.when(line.isNull(), F.hash(*_PAIR, "time")))
    latest = same.orderBy(
        F.desc("file"), F.abs(units).desc(), F.desc("time"), *_PAIR, "price", "name"
    )
    other = F.lag(F.struct(*_PAIR)).over(latest) != F.struct(*_PAIR)
    clash = other & (F.lag("file").over(latest) == F.col("file")) & line.isNotNull() & (units != 0)
    repeated = line.isNotNull() & (F.row_number().over(latest) > 1)
    return rows.withColumns({"repeated": repeated, "clash": clash}).where(units != 0)


def drop_repeated_lines(marked: DataFrame, stats: ReadStats) -> DataFrame:
    """Drop the rows that `mark_repeated_lines` marked, and take them out of `stats`."""
    day = F.when(F.col("units") > 0, F.floor(F.col("time") / DAY))
    clash = F.min(F.when(F.col("clash"), F.col("line")))
    repeats = marked.where("repeated").groupBy(day).agg(F.count("*"), clash).collect()
    for line in sorted(row[2] for row in repeats if row[2] is not None)[:1]:
        raise InputError(
            f"purchases.columns.line: one file gives {shorten(line)} to different products or "
            "resellers, so it is no line's id. Name a column that is unique over all orders."
        )
    for number, count, _ in repeats:
        stats.set_aside["duplicate"] += count
        if number is None:
            stats.returns -= count
        else:
            stats.days -= Counter({number: count})
    return marked.where("not repeated").drop("line", "file", "repeated", "clash")


def net_purchases(rows: DataFrame, returns: int) -> DataFrame:
    """Return the purchases among `rows`, each with the units ``left`` after returns.

    A return takes its units from the same reseller's purchases of the product up to its own time,
    the latest first. Units that it can't find there were bought before the log began.

    Parameters
    ----------
    rows
        Purchases, and returns with negative ``units``.
    returns
        An upper bound on the number of returns.
    """
    units = F.col("units")
    if not returns:
        return rows.withColumn("left", units)
    # Few pairs have a return, and only those need a shuffle and a sort.
    pairs = rows.where(units < 0).select(_PAIR)
    pairs = F.broadcast(pairs) if returns <= _BROADCAST_ROWS else pairs
    untouched = rows.join(pairs, _PAIR, "left_anti").withColumn("left", units)
    # Going back in time, the balance falls at a return and rises at a purchase. What a purchase
    # adds above the highest balance so far, no later return has claimed.
    backwards = Window.partitionBy(_PAIR).orderBy(F.desc("time"), "units", "price")
    so_far = backwards.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    balance = F.col("balance")
    # The balance before each row is carried along, so that the order of equal rows can't matter.
    peak = F.greatest(F.max(balance - units).over(so_far), F.lit(0))
    touched = (
        rows.join(pairs, _PAIR, "left_semi")
        .withColumn("balance", F.sum(units).over(so_far))
        .withColumn("left", F.greatest(balance - peak, F.lit(0)))
        .where(units > 0)
        .drop("balance")
    )
    return untouched.unionByName(touched)


def product_sales(net: DataFrame, stats: ReadStats) -> pd.DataFrame:
    """Return each sold product's median ``price``, latest ``name`` and ``last`` time, by id.

    What returns did is counted in the same job.
    """
    left, kept = F.col("left"), F.col("kept")
    dated_name = F.when(F.col("name").isNotNull(), F.struct("last", "name"))
    # Prices and names repeat, so counting them first leaves little to sort.
    products = (
        net.groupBy("product_id", "price", "name")
        .agg(
            F.count_if(left > 0).alias("kept"),
            F.count_if(left == 0).alias("returned"),
            F.count_if((left > 0) & (left < F.col("units"))).alias("partly"),
            F.max(F.when(left > 0, F.col("time"))).alias("last"),
        )
        .groupBy("product_id")
        .agg(
            F.percentile("price", 0.5, kept).alias("price"),
            F.max(dated_name)["name"].alias("name"),
            F.max("last").alias("last"),
            *(F.sum(name).alias(name) for name in ("kept", "returned", "partly")),
        )
    )
    if stats.rows_used > MAX_PRODUCTS:
        products = products.limit(MAX_PRODUCTS + 1)
    table = to_arrow(products).to_pandas()
    check_product_count(len(table), "purchases")
    stats.set_aside["returned"] = int(table["returned"].sum())
    stats.adjusted["partly_returned"] = int(table["partly"].sum())
    return table[table["kept"] > 0].set_index("product_id")[["price", "name", "last"]]
