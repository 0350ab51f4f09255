"""Let each return cancel its purchase."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

_PAIR = ["reseller_id", "product_id"]
_BROADCAST_ROWS = 500_000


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
