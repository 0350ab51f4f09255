"""The driver's part of lift: close last week's test, choose the factors, and say what was learned.

A test runs from the first run of one calendar week to the first of a later one. Its pairs are in
the resellers' rows, and the sums of earlier tests in the table ``lift_weeks``. Both pass from base
to run, so a missed night, a rollback or pruning loses nothing.
"""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.algorithms import ALGORITHMS
from fairalloc.engine.arrow import to_arrow
from fairalloc.expertise.events import product_numbers
from fairalloc.expertise.frames import MODEL_COLUMNS
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.lift import estimate
from fairalloc.lift.fatigue import WEEK
from fairalloc.lift.kinds import KINDS, WEEKS, as_factors, by_kind, fixed_factors
from fairalloc.pipeline.impressions import LOOK_BACK_DAYS, Showings
from fairalloc.pipeline.lift.step import Days, LiftStep, tally_shard
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.pipeline.resellers import left_join
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, map_shards
from fairalloc.settings.experiment import CONTROL
from fairalloc.settings.load import Settings

_SUMS = pa.schema(
    {"withhold": pa.float64(), "repeat": pa.bool_(), "weeks_ignored": pa.int32()}
    | {"withheld": pa.bool_()}
    | dict.fromkeys(estimate.SUMS, pa.float64())
)
_WEEKS = pa.unify_schemas([pa.schema({"start": pa.date32(), "days": pa.int32()}), _SUMS])
# The base's prices are no guide once a factor has grown or shrunk by more than this.
_LARGE_CHANGE = 1.25


class LiftNight:
    """One night's lift, for all arms. Call its methods in their order."""

    def __init__(self, inputs: Inputs, base: PreviousRun | None, settings: Settings) -> None:
        self._inputs, self._base, self._expertise = inputs, base, settings.expertise
        self._arms = {arm or CONTROL: own.lift for arm, own in settings.arms_with_lists.items()}
        self.in_force = any(one.in_force for one in self._arms.values())
        #: Set it to False for a night on which the bounds can't be kept with pairs withheld.
        self.withholds = any(map(_withhold, settings.arms_with_lists.values()))
        self._before = base.run.facts.lift if base and self.in_force else None
        day, products = day_number(inputs.date), np.zeros(0, np.int64)
        self._weeks, self._missing, then = _WEEKS.empty_table().to_pandas(), set[int](), day
        if base and self._before:
            ids = base.tables["products"]["product_id"]
            products = pd.Index(inputs.products["product_id"]).get_indexer(ids)
            self._weeks = base.run.read("lift_weeks").to_pandas()
            then = day_number(base.run.facts.date)
        first = max(then if self._before else 0, day - LOOK_BACK_DAYS)
        self._days = Days(day, then, first, products)
        start = self._before and self._before.test_start
        self._start: datetime.date = inputs.date
        self._ended: datetime.date | None = None
        if start and start.isocalendar()[:2] == inputs.date.isocalendar()[:2]:
            self._start = start
        elif start:
            self._ended = start

    @property
    def first_day_needed(self) -> int:
        """The first day whose impressions no earlier run has counted."""
        return self._days.first_shown if self.in_force else self._days.day

    def with_sales(self, frame: DataFrame, showings: Showings | None) -> DataFrame:
        """Note which days were shown, and add the sales of a test that is over to the rows."""
        if not self.in_force:
            return frame.drop("last_sold")
        if showings is not None:
            self._missing = set(showings.missing)
            self._days = self._days._replace(first_shown=showings.first_day)
        return left_join(frame, self._sales()) if self._tested_days else frame

    def _end_test(self, arms: Iterable[Shards]) -> None:
        """If the base's test is over, add its sums to those of the earlier weeks."""
        if not (self._base and self._ended and self._tested_days):
            return
        days, start, by_units = self._days, day_number(self._ended), self._expertise.units != "one"
        horizons = len(self._tested_days) / self._base.run.facts.settings.expertise.horizon_days

        def sums(shard: Shard, _: Arrays) -> pa.Table:
            rows = tally_shard(shard, days, start, horizons, by_units).assign(shard=shard.number)
            return pa.Table.from_pandas(rows, schema, preserve_index=False)

        schema = _SUMS.append(pa.field("shard", pa.int32()))
        parts = (
            map_shards(one.without(*MODEL_COLUMNS, "last_sold", "seen"), sums, schema)
            for one in arms
        )
        rows = pa.concat_tables(to_arrow(part).sort_by("shard") for part in parts).to_pandas()
        week = rows.drop(columns="shard").groupby(_SUMS.names[:4], as_index=False).sum()
        week = week.assign(start=self._ended, days=len(self._tested_days))
        self._weeks = pd.concat([self._weeks, week], ignore_index=True)
        self._ended = None

    def choose_factors(self, arms: Iterable[Shards]) -> None:
        """Estimate the lift, and give each arm its factors."""
        if not self.in_force:
            return
        self._end_test(arms)
        age = np.array([(self._inputs.date - start).days for start in self._weeks["start"]], int)
        recent = age <= WEEK * estimate.KEPT_WEEKS
        self._weeks, age = self._weeks[recent], (age[recent] - WEEK).clip(0)
        # What is reported rests on the test alone.
        self._estimate = estimate.estimate_lift(self._weeks, age)
        guided = estimate.estimate_lift(self._weeks, age, estimate.PRIOR_SALES)
        # Once learned, the factors stay so, or the lists would swing between two sets.
        enough = guided.shortfall <= 1 or bool(self._before and self._before.learned)
        self._learned, self._factors = enough and self._estimate.lifts[0] is not None, {}
        for arm, own in self._arms.items():
            fixed = fixed_factors(own)
            found = guided.factors(fixed) if self._learned and own.learns else None
            self._factors[arm] = fixed if found is None else as_factors(found)

    def step(
        self, arm: str | None, settings: Settings, floor_shares: np.ndarray
    ) -> LiftStep | None:
        """Return what an arm's tasks do before they find the top lists, if anything."""
        own, most = settings.lift, settings.rules.max_repeats
        if not own.in_force and most is None:
            return None
        factors = self._factors[arm or CONTROL] if own.in_force else None
        new_test = self._start == self._inputs.date
        return LiftStep(
            self._days, factors, most, _withhold(settings) * self.withholds, new_test, floor_shares
        )

    def moved(self, arm: str | None) -> bool:
        """Tell whether an arm's factors are far from the base's."""
        if not (self._before and (old := self._before.factors.get(arm or CONTROL))):
            return False
        change = np.abs(np.log(by_kind(self._factors[arm or CONTROL]) / old))
        return bool((change[:: len(WEEKS)] > np.log(_LARGE_CHANGE)).any())

    def facts(self, arms: Iterable[Shards]) -> dict[str, Any] | None:
        """Return the manifest's ``lift``."""
        if not self.in_force:
            return None
        weeks, caused = self._weeks, None
        measured = float(weeks.drop_duplicates("start")["days"].sum() / WEEK)
        if found := estimate.caused_revenue(weeks):
            caused = dict(zip(("revenue", "low", "high"), (found.value, *found.ends), strict=True))
            caused["out_of"] = weeks.loc[~weeks["withheld"], "revenue_real"].sum()
        to_go = None
        if self.withholds and not self._learned:
            # The first few sales say less of the wait than the forecast does.
            planned = estimate.weeks_to_go(estimate.first_shortfall(self._expected(arms)), 1)
            if planned and planned + 1 > measured:
                to_go = planned + 1 - int(measured)
            elif measured:
                to_go = estimate.weeks_to_go(self._estimate.shortfall, measured)
        return {
            "test_start": self._start.isoformat() if self.withholds else None,
            "weeks_measured": measured,
            "learned": self._learned,
            "weeks_to_go": to_go,
            "caused": caused and {name: float(value) for name, value in caused.items()},
            "factors": {arm: by_kind(own).tolist() for arm, own in self._factors.items()},
        }

    def tables(self) -> dict[str, pa.Table]:
        """Return ``lift``, with the factors of the first arm that has any, and ``lift_weeks``."""
        if not self.in_force:
            return {}
        repeat, weeks = np.arange(KINDS) >= len(WEEKS), np.tile(WEEKS, 2).astype(np.int32)
        pairs = self._weeks.groupby(["withheld", "repeat", "weeks_ignored"])["pairs"].sum()
        columns: dict[str, Any] = {"repeat": repeat, "weeks_ignored": weeks}
        for side, name in enumerate(["open", "withheld"]):
            kinds = zip(repeat, weeks, strict=True)
            columns[name] = [int(pairs.get((bool(side), *kind), 0)) for kind in kinds]
        found = [(one.value, *one.ends) if one else (None,) * 3 for one in self._estimate.lifts]
        for name, values in zip(("lift", "low", "high"), zip(*found, strict=True), strict=True):
            columns[name] = pa.array(values, pa.float64())
        arm = next(name for name, own in self._arms.items() if own.in_force)
        return {
            "lift": pa.table(columns | {"factor": by_kind(self._factors[arm])}),
            "lift_weeks": pa.Table.from_pandas(self._weeks, _WEEKS, preserve_index=False),
        }

    @property
    def _tested_days(self) -> list[int]:
        """The days of a test that is over, as far as the logs have them."""
        if self._ended is None:
            return []
        days = range(day_number(self._ended), day_number(self._inputs.last_day) + 1)
        return [day for day in days if day not in self._missing]

    def _sales(self) -> DataFrame:
        """Return each reseller's ``sales`` of those days: a product for each day that it sold."""
        # Sums of decimals don't depend on their order.
        units = F.sum(F.col("units").cast("decimal(28,6)")).cast("double").alias("units")
        return (
            self._inputs.purchases.where(F.col("day").isin(self._tested_days))
            .join(product_numbers(self._inputs), "product_id", "inner")
            .groupBy("reseller_id", F.col("product").cast("int").alias("product"), "day")
            .agg(units)
            .groupBy("reseller_id")
            .agg(F.sort_array(F.collect_list(F.struct("product", "day", "units"))).alias("all"))
            .select(
                "reseller_id",
                F.col("all.product").alias("sales"),
                F.col("all.units").alias("sales_units"),
            )
        )

    def _expected(self, arms: Iterable[Shards]) -> float:
        """Return the sales that are predicted of a week's withheld pairs that are new."""
        pairs = F.inline(F.arrays_zip("wanted_kinds", "wanted_withhold", "wanted_expertise"))
        chances = F.sum(F.col("wanted_withhold") * F.col("wanted_expertise"))
        total = 0.0
        for shards in (one for one in arms if "wanted" in one.resellers.columns):
            new = shards.resellers.select(pairs).where(F.col("wanted_kinds") < len(WEEKS))
            total += new.agg(chances).collect()[0][0] or 0
        return total * WEEK / self._expertise.horizon_days


def _withhold(settings: Settings) -> float:
    """Return the share that an arm withholds. Not every algorithm can keep pairs closed."""
    return settings.lift.withhold * ALGORITHMS[settings.allocation.algorithm].keeps_rules
