"""What was bought within a run's horizon."""

import datetime
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.errors import InputError
from fairalloc.inputs.read import Inputs, read_inputs
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.runs.run import Run
from fairalloc.settings.inputs import InputSettings

_LONGEST_PAUSE = 30


@dataclass(frozen=True, eq=False)
class Sales:
    """The purchases of the run's products on the `days` of the `horizon` that the log has.

    Attributes
    ----------
    pairs
        ``reseller_id``, ``product`` (its row in the run), net ``units``, and what was ``paid``.
    new
        Which products had not sold before the run. None if the log has nothing from before it.
    """

    pairs: DataFrame
    start: datetime.date
    days: int
    horizon: int
    new: np.ndarray | None


def read_log(spark: SparkSession, settings: InputSettings) -> Inputs:
    """Read the whole purchase log, and the catalogue, without which it may have no prices."""
    purchases = settings.purchases.model_copy(update={"history_days": None})
    return read_inputs(spark, InputSettings(purchases=purchases, catalog=settings.catalog))


def numbered(frame: DataFrame, run: Run) -> DataFrame:
    """Keep the rows of the run's products, with their row number ``product`` for the id."""
    ids = run.read("products", ["product_id"])["product_id"]
    table = pa.table({"product_id": ids, "product": np.arange(len(ids), dtype=np.int32)})
    numbers = F.broadcast(frame.sparkSession.createDataFrame(table))
    return frame.join(numbers, "product_id", "inner").drop("product_id")


def sales_since(run: Run, log: Inputs) -> Sales:
    """Find the purchases from the run's date on.

    Raises
    ------
    InputError
        If the log has no day of the run's horizon.
    """
    date = datetime.date.fromisoformat(run.manifest["date"])
    horizon = run.manifest["settings"]["expertise"]["horizon_days"]
    day, days = day_number(date), F.col("day")
    # A stray row with a far date must not pass for a log that covers the horizon.
    last = F.max(F.when(days < day + horizon + _LONGEST_PAUSE, days).otherwise(day - 1))
    spans = log.purchases.groupBy("product_id").agg(F.min(days).alias("first"), last.alias("last"))
    sold = spans.toArrow().to_pandas()
    earliest = int(sold["first"].min())
    start, end = max(day, earliest), min(day + horizon, int(sold["last"].max()) + 1)
    if start >= end:
        raise InputError(
            f"Run {run.manifest['run_id']} forecasts the {horizon} days from {date}, but the "
            f"purchases run from {date_of(earliest)} to {log.last_day}. Wait for more of them, or "
            "choose a run with --run; `fairalloc runs` lists them."
        )
    rows = numbered(log.purchases.where(days.between(start, end - 1)), run)
    pairs = rows.groupBy("reseller_id", "product").agg(
        F.sum("units").alias("units"), F.sum(F.col("units") * F.col("price")).alias("paid")
    )
    new = ~run.products["product_id"].isin(sold["product_id"][sold["first"] < day]).to_numpy()
    return Sales(pairs, date_of(start), end - start, horizon, new if earliest < day else None)
