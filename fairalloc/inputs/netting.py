"""From a log's rows to net sales: count each line once, subtract returns, and sum by product."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import to_arrow
from fairalloc.engine.rows import Rows, by_group, collect, column, count_by, without
from fairalloc.errors import InputError
from fairalloc.inputs.catalog import check_product_count
from fairalloc.inputs.limits import MAX_PRODUCTS
from fairalloc.inputs.roles import shorten
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.cells import as_mask
from fairalloc.inputs.values.times import DAY

_PAIR = ["reseller_id", "product_id"]
_BROADCAST_ROWS = 500_000
_RETURN = -1


def mark_repeated_lines(rows: Rows) -> Rows:
    """Of the rows with one line id, mark all but that of the last file as ``repeated``.

    The mark is the row's day, or `_RETURN`. A return may carry the id of the line that it undoes.
    ``clash`` is an id that one file gives to different products or resellers, if there is any.
    """
    return by_group(rows, ["line"], _mark_repeats, {"repeated": pa.int64(), "clash": pa.string()})


def _mark_repeats(rows: pa.Table) -> pa.Table:
    units = rows["units"].to_numpy()
    keyed = rows.append_column("returns", [units < 0]).append_column("size", [abs(units)])
    keys = [(name, "descending") for name in ("line", "returns", "file", "size", "time")]
    keys += [(name, "ascending") for name in (*_PAIR, "price", "name")]
    order = pc.sort_indices(keyed, keys).to_numpy()

    def as_above(*names: str) -> np.ndarray:
        same, columns = np.zeros(len(rows), bool), keyed.select(names).take(order).columns
        same[order[1:]] = np.all([as_mask(pc.equal(c[1:], c[:-1])) for c in columns], axis=0)
        return same

    repeated = as_above("line", "returns")
    clash = pc.min(
        rows["line"].filter(repeated & as_above("file") & ~as_above(*_PAIR) & (units != 0))
    )
    days = np.where(units > 0, rows["time"].fill_null(0).to_numpy() // DAY, _RETURN)
    rows = rows.append_column("repeated", pa.array(days, mask=~repeated))
    return rows.append_column("clash", pa.repeat(clash, len(rows))).filter(units != 0)


def drop_repeated_lines(marked: Rows, stats: ReadStats) -> Rows:
    """Drop the rows that `mark_repeated_lines` marked, and take them out of `stats`."""
    marks = ["repeated", "clash"]
    repeats = collect(count_by(marked.select(marks), marks, "count"))
    if (line := pc.min(repeats["clash"]).as_py()) is not None:
        raise InputError(
            f"purchases.columns.line: one file gives {shorten(line)} to different products or "
            "resellers, so it is no line's id. Name a column that is unique over all orders."
        )
    for row in repeats.filter(repeats["repeated"].is_valid()).to_pylist():
        stats.set_aside["duplicate"] += row["count"]
        stats.returns -= row["count"] * (row["repeated"] == _RETURN)
        stats.days -= Counter({row["repeated"]: row["count"]})
    day = column(marked, "repeated")
    once = day.isNull() if isinstance(marked, DataFrame) else day.is_null()
    return without(marked.filter(once), "line", "file", *marks)


def net_purchases(rows: Rows, returns: int) -> Rows:
    """Return the purchases among `rows`, each with the units ``left`` after returns.

    A return, of which there are at most `returns`, has negative ``units``. It takes them from the
    same reseller's purchases of the product up to its own time, the latest first. Units that it
    can't find there were bought before the log began.
    """
    if not isinstance(rows, DataFrame):
        return _subtract_returns(rows)
    if not returns:
        return rows.withColumn("left", F.col("units"))
    # Few pairs have a return, and only those need a shuffle and a sort.
    pairs = rows.where(F.col("units") < 0).select(_PAIR)
    pairs = F.broadcast(pairs) if returns <= _BROADCAST_ROWS else pairs
    untouched = rows.join(pairs, _PAIR, "left_anti").withColumn("left", F.col("units"))
    touched = rows.join(pairs, _PAIR, "left_semi")
    return untouched.unionByName(by_group(touched, _PAIR, _subtract_returns, {"left": pa.int64()}))


def _subtract_returns(rows: pa.Table) -> pa.Table:
    # Going back in time, the balance falls at a return and rises at a purchase. What a purchase
    # adds above the highest balance so far, no later return has claimed.
    keys = ["time", "units", "price"]
    back = rows.select([*_PAIR, *keys]).to_pandas(strings_to_categorical=True)
    back = back.sort_values(keys, ascending=[False, True, True], na_position="first")
    pair = back.groupby(_PAIR, sort=False, observed=True).ngroup()
    balance = back["units"].groupby(pair).cumsum()
    peak = (balance - back["units"]).groupby(pair).cummax().clip(0)
    left = (balance - peak).clip(0).sort_index().to_numpy()
    return rows.append_column("left", [left]).filter(pc.greater(rows["units"], 0))


def product_sales(net: Rows, stats: ReadStats) -> pd.DataFrame:
    """Return each sold product's median ``price``, latest ``name`` and ``last`` time, by id.

    What returns did is counted in the same job.
    """
    table = _sum_on_spark(net, stats) if isinstance(net, DataFrame) else _sum_here(net.to_pandas())
    check_product_count(len(table), "purchases")
    stats.set_aside["returned"] = int(table["returned"].sum())
    stats.adjusted["partly_returned"] = int(table["partly"].sum())
    return table[table["kept"] > 0].set_index("product_id")[["price", "name", "last"]]


def _sum_here(net: pd.DataFrame) -> pd.DataFrame:
    kept, partly = net["left"] > 0, net["left"].between(0, net["units"], "neither")
    net = net.assign(kept=kept, returned=~kept, partly=partly, last=net["time"].where(kept))
    net = net.assign(price=net["price"].where(kept)).sort_values("last", na_position="first")
    sums = dict.fromkeys(("kept", "returned", "partly"), "sum")
    wanted = {"price": "median", "name": "last", "last": "max", **sums}
    return net.groupby("product_id").agg(wanted).reset_index()


def _sum_on_spark(net: DataFrame, stats: ReadStats) -> pd.DataFrame:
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
    return to_arrow(products).to_pandas()
