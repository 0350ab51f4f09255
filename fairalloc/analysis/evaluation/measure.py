"""Set what lists were forecast to sell beside what was bought."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.metrics import gini
from fairalloc.analysis.evaluation.forecasts import all_pairs, published_lists, top_lists
from fairalloc.analysis.evaluation.sales import PurchaseLog, Sales, best_covered, sales_since
from fairalloc.analysis.purchases import cached
from fairalloc.analysis.suppliers import supplier_sizes
from fairalloc.engine.arrow import from_arrow, to_arrow
from fairalloc.errors import InputError
from fairalloc.expertise.backtest import calibration_table
from fairalloc.inputs.read import Inputs
from fairalloc.runs.run import Run
from fairalloc.runs.verify import check_files

NOTE = (
    "This measures forecasts, not the effect of listing: a listed pair that sold might have sold "
    "anyway, and nobody was shown the top lists."
)


def evaluate(inputs: Inputs, run: Run, look_back: bool = False) -> dict[str, Any]:
    """Hold `run` against `whole_log`'s `inputs`, and return the figures.

    With `look_back`, take an earlier run if the log has more of that one's horizon.

    Raises
    ------
    InputError
        If the run is damaged, or the log has no day of its horizon.
    """
    spark, log = inputs.purchases.sparkSession, PurchaseLog(inputs)
    if look_back:
        run = best_covered(run, log)
    if faults := check_files(run):
        raise InputError("\n".join([f"The run {run.location} is damaged.", *faults]))
    sales = sales_since(run, log)
    with_lists = int(np.count_nonzero(run.read("resellers", ["products"])["products"]))
    with cached(sales.pairs):
        lists = _measure(published_lists(spark, run), sales, run, with_lists)
        top = _measure(top_lists(spark, run), sales, run, with_lists)
        bands, sampled = all_pairs(spark, run, sales)
    expected, sold = bands[1:].sum(axis=1).tolist()
    return {
        "run_id": run.facts.run_id,
        "date": run.facts.date.isoformat(),
        "start": sales.start.isoformat(),
        "days": sales.days,
        "horizon_days": sales.horizon,
        "units": run.facts.model.units,
        "resellers": run.facts.totals.resellers,
        "resellers_with_lists": with_lists,
        "products": len(run.products),
        "new_products": None if sales.new is None else int(sales.new.sum()),
        **lists,
        "top_lists": top,
        "all_pairs": {
            "expected": expected,
            "sold": int(sold),
            "predicted_over_actual": expected / sold if sold else None,
            "sampled": sampled,
            "calibration": calibration_table(bands),
        },
        "note": NOTE,
    }


def _measure(entries: DataFrame, sales: Sales, run: Run, resellers: int) -> dict[str, Any]:
    """Return the figures of one kind of list, which so many `resellers` have."""
    revenue, elapsed = run.products["revenue"].to_numpy(), sales.days / sales.horizon
    table = pa.table({"product": np.arange(len(revenue), dtype=np.int32), "revenue": revenue})
    bought = sales.pairs.join(
        F.broadcast(from_arrow(entries.sparkSession, table)), "product", "inner"
    )
    money = F.col("units") * F.col("revenue")
    with cached(entries.join(bought, ["reseller_id", "product"], "left")) as rows:
        sums = rows.groupBy("product", "repeat").agg(
            F.count("*").alias("entries"),
            F.count("units").alias("entries_sold"),
            F.sum(1 - F.pow(1 - F.col("expertise"), elapsed)).alias("entries_expected"),
            F.sum(F.col("utility") * elapsed).alias("forecast_revenue"),
            F.sum(money).alias("real_revenue"),
            F.sum("revenue").alias("real_revenue_at_one_unit"),
            F.sum("paid").alias("paid"),
        )
        kinds = to_arrow(sums).to_pandas().set_index(["product", "repeat"]).sort_index()
        earners = rows.where(money > 0).groupBy("reseller_id").agg(F.sum(money).alias("income"))
        earned = to_arrow(earners.select("income"))["income"].to_numpy()
    products, by_kind = kinds.astype(float).groupby("product").sum(min_count=1), None
    if "repeat" in run.column_names("allocations"):
        repeat = kinds.index.get_level_values("repeat").to_numpy(bool)
        by_kind = {"repeat": _totals(kinds[repeat]), "new": _totals(kinds[~repeat])}
    incomes = np.sort(np.pad(earned, (max(resellers, 1) - len(earned), 0)))
    new = None if sales.new is None else _totals(products[sales.new[products.index]])
    spread = {
        "resellers_earning": len(earned),
        "gini": gini(incomes) if len(earned) else None,
        **{f"p{rank}": float(np.percentile(incomes, rank)) for rank in (50, 90, 99)},
    }
    parts = {"new": new, "by_kind": by_kind, "suppliers": _by_size(products, run)}
    return _totals(products) | {"income": spread} | parts


def _by_size(products: pd.DataFrame, run: Run) -> dict[str, Any] | None:
    """Total the listed `products` of small and of large suppliers."""
    if (sizes := supplier_sizes(run.products)) is None:
        return None
    suppliers, found = run.products["supplier"], {}
    for size in "small", "large":
        own = products[products.index.isin(sizes.index[sizes == size])]
        found[size] = _totals(own) | {
            "suppliers": suppliers[sizes == size].nunique(),
            "suppliers_sold": suppliers[own.index[own["entries_sold"] > 0]].nunique(),
        }
    return found


def _totals(products: pd.DataFrame) -> dict[str, Any]:
    sums = {name: float(total) for name, total in products.sum().items()}
    real, unpriced = sums["real_revenue"], sums["entries_sold"] and products["paid"].isna().all()
    return sums | {
        "entries": int(sums["entries"]),
        "entries_sold": int(sums["entries_sold"]),
        "paid": None if unpriced else sums["paid"],
        "forecast_over_real": sums["forecast_revenue"] / real if real else None,
        "products_listed": len(products),
        "products_sold": int((products["entries_sold"] > 0).sum()),
    }
