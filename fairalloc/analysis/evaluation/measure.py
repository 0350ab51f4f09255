"""Set what lists foretold beside what was bought."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.allocation.metrics import gini
from fairalloc.analysis.evaluation.forecasts import all_pairs, published_lists, top_lists
from fairalloc.analysis.evaluation.sales import Sales, read_log, sales_since
from fairalloc.errors import InputError
from fairalloc.expertise.backtest import calibration_table
from fairalloc.runs.run import Run
from fairalloc.runs.verify import check_files
from fairalloc.settings.inputs import InputSettings

NOTE = (
    "This measures forecasts, not the effect of listing: a listed pair that sold might have sold "
    "anyway, and nobody was shown the top lists."
)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The `figures`, as JSON has them, and each reseller's real income from either kind of list."""

    figures: dict[str, Any]
    incomes: np.ndarray
    top_incomes: np.ndarray


def evaluate(spark: SparkSession, run: Run, settings: InputSettings) -> Evaluation:
    """Hold `run` against the purchases that `settings` name.

    Raises
    ------
    InputError
        If the run is damaged, or the log has no day of its horizon.
    """
    if faults := check_files(run):
        raise InputError("\n".join([f"The run {run.location} is damaged.", *faults]))
    log = read_log(spark, settings)
    try:
        sales = sales_since(run, log)
        sales.pairs.persist()
        try:
            lists, incomes = _judge(published_lists(spark, run), sales, run)
            top, top_incomes = _judge(top_lists(spark, run), sales, run)
            bands, sampled = all_pairs(spark, run, sales)
        finally:
            sales.pairs.unpersist()
    finally:
        log.release()
    expected, sold = bands[1:].sum(axis=1).tolist()
    figures = {
        "run_id": run.manifest["run_id"],
        "date": run.manifest["date"],
        "start": sales.start.isoformat(),
        "days": sales.days,
        "horizon_days": sales.horizon,
        "units": "learned" if run.has_units else "one",
        "resellers": len(incomes),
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
    return Evaluation(figures, incomes, top_incomes)


def _judge(entries: DataFrame, sales: Sales, run: Run) -> tuple[dict[str, Any], np.ndarray]:
    """Return the figures of one kind of list, and each reseller's real income from it."""
    revenue, elapsed = run.products["revenue"].to_numpy(), sales.days / sales.horizon
    table = pa.table({"product": np.arange(len(revenue), dtype=np.int32), "revenue": revenue})
    bought = sales.pairs.join(
        F.broadcast(entries.sparkSession.createDataFrame(table)), "product", "inner"
    )
    money = F.col("units") * F.col("revenue")
    rows = entries.join(bought, ["reseller_id", "product"], "left").persist()
    try:
        sums = rows.groupBy("product").agg(
            F.count("*").alias("entries"),
            F.count("units").alias("entries_sold"),
            F.sum(1 - F.pow(1 - F.col("expertise"), elapsed)).alias("entries_expected"),
            F.sum(F.col("utility") * elapsed).alias("forecast_revenue"),
            F.sum(money).alias("real_revenue"),
            F.sum("revenue").alias("real_revenue_at_one_unit"),
            F.sum("paid").alias("paid"),
        )
        products = sums.toArrow().to_pandas().set_index("product").sort_index().astype(float)
        earners = rows.where(money > 0).groupBy("reseller_id").agg(F.sum(money).alias("income"))
        earned = earners.select("income").toArrow()["income"].to_numpy()
    finally:
        rows.unpersist()
    incomes = np.sort(np.pad(earned, (run.manifest["totals"]["resellers"] - len(earned), 0)))
    new = None if sales.new is None else _totals(products[sales.new[products.index]])
    spread = {
        "resellers_earning": len(earned),
        "gini": gini(incomes) if len(earned) else None,
        **{f"p{rank}": float(np.percentile(incomes, rank)) for rank in (50, 90, 99)},
    }
    return _totals(products) | {"income": spread, "new": new}, incomes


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
