"""The driver's part of campaigns: what each needs tonight, and whether it will be met."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.campaigns import pacing
from fairalloc.engine.arrow import to_arrow
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.pipeline.campaigns.ledger import SCHEMAS, Ledger, as_table
from fairalloc.pipeline.campaigns.place import place
from fairalloc.pipeline.campaigns.placer import FIGURES, TRIAL_GROUPS, Order
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.impressions import Showings
from fairalloc.pipeline.lift.columns import BASE
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.pipeline.results import Allocated, Plan
from fairalloc.settings.load import Settings
from fairalloc.text import counted

_CAMPAIGNS = pa.schema(
    dict.fromkeys(["campaign", "supplier", "product"], pa.string())
    | {"start": pa.date32(), "end": pa.date32(), "unit": pa.string(), "max_rank": pa.int64()}
    | dict.fromkeys(["promised", "delivered", "floor", "entries", "shortfall"], pa.int64())
    | {"launch": pa.bool_(), "units_sold": pa.float64()}
)
# What is left of a reseller's attention after a day.
_ATTENTION_FADE = 0.93
_ANY_RANK, _NAMED = 2**30, 10


def campaigns_of(
    inputs: Inputs, base: PreviousRun | None, settings: Settings
) -> "CampaignNight | None":
    """Return the night's campaigns, if there is ``[campaigns]`` or ``[launch]``."""
    return CampaignNight(inputs, base, settings) if settings.campaigns or settings.launch else None


class CampaignNight:
    """One night's campaigns and launches, for all arms. Call its methods in their order."""

    def __init__(self, inputs: Inputs, base: PreviousRun | None, settings: Settings) -> None:
        self._inputs, self.ledger = inputs, Ledger(inputs, base, settings)
        self._has_launch, self._has_views = bool(settings.launch), bool(settings.impressions)
        self._base_day = day_number(base.run.facts.date) if base else self.ledger.day
        # Two gaps in a row tell a weekly schedule from a night that was missed.
        before = base and base.run.facts.base
        gaps = (
            np.diff([day_number(before.date), self._base_day, self.ledger.day]) if before else [1]
        )
        self._days_between_runs = max(1, min(gaps))
        terms, products = self.ledger.terms, inputs.products
        by_supplier = products.groupby("supplier").indices
        by_id = pd.Index(products["product_id"]).get_indexer(terms["product"].astype(object))
        self._products = {
            name: np.array(by_supplier.get(supplier, [own] * int(own >= 0)), np.int64)
            for name, supplier, own in zip(terms.index, terms["supplier"], by_id, strict=True)
        }

    def with_attention(self, frame: DataFrame, showings: Showings | None) -> DataFrame:
        """Count the views, and add each reseller's ``attention``: its recent views, faded."""
        if showings is None:
            return frame
        self.ledger.count_views(showings)
        seen = F.when(F.col("seen").isNotNull(), F.size("seen")).otherwise(0)
        if f"{BASE}attention" in frame.columns:
            fade = _ATTENTION_FADE ** (self.ledger.day - self._base_day)
            seen += F.coalesce(f"{BASE}attention", F.lit(0)) * fade
        return frame.withColumn("attention", seen.cast("float")).drop(f"{BASE}attention")

    def pace(self, plans: list[Plan]) -> list[str]:
        """Work out what each campaign needs tonight. Return those that run, in their order."""
        ledger, terms = self.ledger, self.ledger.terms
        deliveries, daily = ledger.tables["deliveries"], ledger.tables["daily_views"]
        self._lists = sum(int(plan.sizes.sum()) for plan in plans)
        ranks = max(len(plan.data) for plan in plans)
        longest = max(int(plan.whole.counts.longest.max(initial=1)) for plan in plans)
        self._views = np.zeros(ranks)
        self._views[:longest] = pacing.views_by_rank(daily, self._lists, longest)
        self._knows_views, views = not daily.empty, terms["unit"] == "views"
        self._weekday = pacing.weekday_factor(daily, ledger.day)
        rates = pacing.view_rates(deliveries, ledger.day, terms.index)
        self._rates = pd.Series(rates, terms.index).where(views, 1)
        pending = pacing.pending_views(deliveries, ledger.day).reindex(terms.index, fill_value=0)
        left, pending = terms["promised"] - ledger.delivered(), pending * views * self._rates
        self._left = (left - pending).clip(lower=0)
        # A list is viewed on every day until the next run, but its entries count once.
        step = np.where(views, 1, self._days_between_runs)
        days = (terms["end"] - terms["start"].clip(lower=ledger.day) + 1).clip(lower=0)
        self._nights = -(-days // step)
        period = self._nights, (terms["end"] - terms["start"] + 1) / step
        needs = map(pacing.tonights_need, left, pending, terms["promised"], *period, views)
        need = pd.Series(needs, terms.index, float) * ledger.running
        self._need = (need / self._rates).where(views, np.ceil(need - 1e-9))
        self._most = self._rates * sum(self._capacity(plan) for plan in plans)
        # A place that serves two is claimed first by the one that is harder to serve.
        running = terms.assign(of_supplier=terms["supplier"].notna())[ledger.running]
        self.running: list[str] = running.sort_values(
            ["launch", "max_rank", "of_supplier", "end", "campaign"]
        ).index.tolist()
        self._figures = pd.DataFrame(0.0, self.running, FIGURES)
        self._served = 0
        return self.running

    def place(self, job: Context, plan: Plan, allocated: Allocated) -> Allocated:
        """Give one arm's share of every running campaign its places."""
        if not self.running:
            return allocated
        terms, orders = self.ledger.terms.loc[self.running], []
        before, self._served = self._served, self._served + int(plan.sizes.sum())
        for name, one in zip(self.running, terms.itertuples(), strict=True):
            low, high = self._need[name] * np.array([before, self._served]) / max(self._lists, 1)
            need = (
                high - low
                if one.unit == "views"
                else math.ceil(high - 1e-9) - math.ceil(low - 1e-9)
            )
            group = TRIAL_GROUPS * (self.ledger.day - one.start) // (one.end - one.start + 1)
            rank = int(np.nan_to_num(one.max_rank, nan=_ANY_RANK))
            orders.append(
                Order(
                    name,
                    self._products[name],
                    rank,
                    need,
                    one.unit == "views",
                    group if one.launch else None,
                )
            )
        with job.stage("place campaigns"):
            allocated, figures = place(job, plan, allocated, orders, self._views * self._weekday)
        self._figures += pd.DataFrame(figures, self.running)
        return allocated

    def finish(self) -> dict[str, pa.Table]:
        """Note tonight's deliveries, and return the tables to store."""
        ledger, found = self.ledger, self._figures.reindex(self.ledger.terms.index, fill_value=0)
        short = found["claimed"] < self._need - 1e-6
        views = ledger.terms["unit"] == "views"
        usual_day = found["claimed"] * self._rates / np.where(views, self._weekday, 1)
        self._most = self._most.where(~short, usual_day)
        tonight = self._figures.rename(columns={"moves": "placed"}).rename_axis("campaign")
        if not self._knows_views:  # they were only a guess, and would mislead the next nights
            tonight = tonight.drop(columns="expected_views")
        ledger.add_tonight(tonight.reset_index())
        per_entry = (found["expected_views"] / found["entries"].clip(lower=1)).where(views, 1)
        floor = np.minimum(np.ceil(self._need / per_entry.clip(lower=1e-9)), found["entries"])
        rows = ledger.terms.assign(
            delivered=ledger.delivered(),
            floor=floor,
            entries=found["entries"],
            shortfall=self._shortfalls(),
            units_sold=self._units_sold(),
        )
        kept = {"deliveries": True, "daily_views": self._has_views, "launches": self._has_launch}
        tables = {
            name: as_table(ledger.tables[name], SCHEMAS[name]) for name in SCHEMAS if kept[name]
        }
        return tables | {"campaigns": as_table(rows.reset_index(), _CAMPAIGNS)}

    def warnings(self) -> Iterator[str]:
        """Name the campaigns that are unlikely to be met, or that have just ended short."""
        terms = self.ledger.terms.assign(short=self._shortfalls())
        terms = terms[(terms["short"] > 0) & (terms["end"] >= self._base_day)]
        for one in terms.sort_values("launch", kind="stable").head(_NAMED).itertuples():
            amount = f"{one.short:,.0f} short of its {one.promised:,} {one.unit}"
            if one.end < self.ledger.day:
                yield f"The campaign {one.Index!r} ended on {date_of(one.end)}, {amount}."
            else:
                yield (
                    f"The campaign {one.Index!r} is expected to end about {amount}: the lists can "
                    f"give it {self._most[one.Index]:,.0f} a night, for "
                    f"{counted(self._nights[one.Index], 'night')}. Extend it, or loosen the rules, "
                    "stock, ceilings and floors that hold it back."
                )
        if len(terms) > _NAMED:
            yield f"{len(terms) - _NAMED:,} more fall short. The table campaigns has them all."

    def _shortfalls(self) -> pd.Series:
        return np.ceil((self._left - self._most * self._nights - 1e-6).clip(lower=0))

    def _capacity(self, plan: Plan) -> pd.Series:
        """Return what a night could give each campaign at most, were it the only one."""
        scope, data, found = plan.whole, plan.data, {}
        lengths, required = scope.counts.longest, scope.products.required
        # How many lists reach each rank.
        depth = len(lengths) - np.searchsorted(lengths, np.arange(lengths.max(initial=0)), "right")
        for one in self.ledger.terms.itertuples():
            own = self._products[one.Index]
            slots = depth[: int(np.fmin(one.max_rank, len(own)))]
            most = min(
                scope.products.reachable[own].sum(),
                scope.suppliers.reachable[data.supplier[own]].max(initial=0),
                lengths.sum() - required.sum() + required[own].sum(),
            )
            entries = np.diff(np.minimum(np.cumsum([0, *slots]), most))
            found[one.Index] = (
                entries @ self._views[: len(slots)] if one.unit == "views" else entries.sum()
            )
        return pd.Series(found, self.ledger.terms.index, float)

    def _units_sold(self) -> pd.Series:
        """Return the units that each launched product has sold, all of them since its launch."""
        ids = self.ledger.terms.query("launch")["product"]
        if ids.empty:
            return pd.Series(dtype=float)
        sales = self._inputs.purchases.where(F.col("product_id").isin(ids.tolist()))
        units = F.sum(F.col("units").cast("decimal(28,6)")).cast("double").alias("units")
        sums = to_arrow(sales.groupBy("product_id").agg(units)).to_pandas()
        return ids.map(sums.set_index("product_id")["units"]).astype(float).fillna(0)
