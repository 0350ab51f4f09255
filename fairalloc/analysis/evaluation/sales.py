"""What was bought within a run's horizon."""

import datetime
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import from_arrow, to_arrow
from fairalloc.errors import InputError
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.runs.earlier import nights_until
from fairalloc.runs.facts import Facts
from fairalloc.runs.run import Run, open_run
from fairalloc.text import counted

_LONGEST_PAUSE = 30
_MOST_RUNS = 1_000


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


class PurchaseLog:
    """The purchases, and which days they cover."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._days = to_arrow(self.inputs.purchases.select("day").distinct())["day"].to_numpy()
        self.first_day = int(self._days.min())

    def days_of(self, facts: Facts) -> range:
        """Return the day numbers of a run's horizon that the log covers."""
        start = day_number(facts.date)
        end = start + facts.settings.expertise.horizon_days
        # A stray row with a far date must not pass for a log that covers the horizon.
        last = self._days[self._days < end + _LONGEST_PAUSE].max(initial=start - 1)
        return range(max(start, self.first_day), min(end, int(last) + 1))


def best_covered(current: Run, log: PurchaseLog) -> Run:
    """Return the newest run up to `current` whose whole horizon is in the log.

    If there is none, it is the one with most of its horizon there.
    """
    newest_first = nights_until(current, _MOST_RUNS)[::-1]
    covered = [len(log.days_of(one)) / one.settings.expertise.horizon_days for one in newest_first]
    best = newest_first[np.argmax(covered)]
    return current if best is current.facts else open_run(current.source, best.run_id)


def numbered(frame: DataFrame, run: Run) -> DataFrame:
    """Keep the rows of the run's products, with their row number ``product`` for the id."""
    ids = run.read("products", ["product_id"])["product_id"]
    table = pa.table({"product_id": ids, "product": np.arange(len(ids), dtype=np.int32)})
    numbers = F.broadcast(from_arrow(frame.sparkSession, table))
    return frame.join(numbers, "product_id", "inner").drop("product_id")


def sales_since(run: Run, log: PurchaseLog) -> Sales:
    """Find the purchases from the run's date on.

    Raises
    ------
    InputError
        If the log has no day of the run's horizon.
    """
    date, horizon = run.facts.date, run.facts.settings.expertise.horizon_days
    purchases, day = log.inputs.purchases, F.col("day")
    if not (days := log.days_of(run.facts)):
        raise InputError(
            f"Run {run.facts.run_id} forecasts the {counted(horizon, 'day')} from {date}, "
            f"but the purchases run from {date_of(log.first_day)} to {log.inputs.last_day}. Wait "
            "for more of them, and keep runs for longer than their horizon."
        )
    rows = numbered(purchases.where(day.between(days[0], days[-1])), run)
    pairs = rows.groupBy("reseller_id", "product").agg(
        F.sum("units").alias("units"), F.sum(F.col("units") * F.col("price")).alias("paid")
    )
    new = None
    if log.first_day < day_number(date):
        old = to_arrow(purchases.where(day < day_number(date)).select("product_id").distinct())
        new = ~run.products["product_id"].isin(old["product_id"].to_pylist()).to_numpy()
    return Sales(pairs, date_of(days[0]), len(days), horizon, new)
