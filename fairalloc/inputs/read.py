"""Read all of a run's inputs."""

import contextlib
import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from fairalloc.errors import InputError
from fairalloc.inputs.catalog import catalog_products, check_product_count, sold_products
from fairalloc.inputs.limits import MAX_CATALOG_ROWS, MAX_PRODUCTS
from fairalloc.inputs.parse import Rules
from fairalloc.inputs.report import Report, total
from fairalloc.inputs.returns import net_purchases
from fairalloc.inputs.roles import EVENT_ROLES, Request, roles_of, shorten
from fairalloc.inputs.rules import CatalogRules, ClickRules, PurchaseRules, RosterRules
from fairalloc.inputs.scan import Scan, scan
from fairalloc.inputs.values.times import DAY, date_of, day_number
from fairalloc.settings.inputs import Catalog, Clicks, Purchases, Resellers


@dataclass(frozen=True)
class Inputs:
    """Clean events and the products that can be listed.

    Attributes
    ----------
    purchases, clicks
        ``reseller_id``, ``product_id`` and ``day`` (since 1970-01-01) of each event in the window.
        They may name products that are not in `products`.
    roster
        Each ``reseller_id`` of the roster, once.
    products
        ``product_id``, ``revenue``, ``name``, ``category``, ``min_resellers`` and
        ``max_resellers``, sorted by id.
    date
        All events in `purchases` and `clicks` are before this day.
    last_day
        The day of the last usable purchase, even if that was returned.
    counts
        For each input: ``rows_read``, ``rows_used``, and ``set_aside`` and ``adjusted`` by reason.
    unreadable_share
        The highest share, over the inputs, of rows that were malformed or couldn't be parsed.
    """

    purchases: DataFrame
    clicks: DataFrame | None
    roster: DataFrame | None
    products: pd.DataFrame
    date: datetime.date
    last_day: datetime.date
    counts: dict[str, dict[str, Any]]
    unreadable_share: float
    _later: Callable[[], DataFrame] = field(repr=False)
    _caches: contextlib.ExitStack = field(repr=False)

    @property
    def later(self) -> DataFrame:
        """Like `purchases`, on or after `date`. Nothing is planned or read until it is used."""
        return self._later()

    def release(self) -> None:
        """Free Spark's caches. The frames still work, by reading the files again."""
        self._caches.close()


@dataclass(frozen=True)
class _Window:
    """The days from `start` up to but excluding `end`. If `open`, no date was asked for."""

    start: int
    end: int
    open: bool

    def select(self, rows: DataFrame, report: Report) -> DataFrame:
        """Keep the rows inside, and count the events outside."""
        for day, count in report.days.items():
            if day < self.start:
                report.set_aside["before_window"] += count
            elif day >= self.end and not self.open:
                report.set_aside["on_or_after_date"] += count
        rows = rows.where(F.col("time") >= self.start * DAY)
        return rows if self.open else rows.where(F.col("time") < self.end * DAY)


def read_inputs(
    spark: SparkSession,
    purchases: Purchases,
    clicks: Clicks | None = None,
    resellers: Resellers | None = None,
    catalog: Catalog | None = None,
    before: datetime.date | None = None,
) -> Inputs:
    """Read, clean and cache the inputs.

    Parameters
    ----------
    spark
        The session.
    purchases, clicks, resellers, catalog
        The sections of the settings.
    before
        Use only the events before this day. If None, use all.

    Raises
    ------
    InputError
        If a file or column is missing, a file is ambiguous or beyond a limit, or no purchase or
        product is usable.
    """
    with contextlib.ExitStack() as caches:
        reader = _Reader(spark, caches, purchases.exclude_products)
        bought, later, prices, window = reader.purchases(purchases, before)
        if catalog is None:
            products = reader.sold_products(prices)
        else:
            products = reader.catalog(catalog, prices, window)
        clicked = reader.clicks(clicks, window) if clicks else None
        roster = reader.roster(resellers) if resellers else None
        return Inputs(
            purchases=bought,
            clicks=clicked,
            roster=roster,
            products=products,
            date=date_of(window.end),
            last_day=date_of(
                max(day for day in reader.reports["purchases"].days if day < window.end)
            ),
            counts={name: report.counts() for name, report in reader.reports.items()},
            unreadable_share=max(report.unreadable_share for report in reader.reports.values()),
            _later=later,
            _caches=caches.pop_all(),
        )


@dataclass
class _Reader:
    """Reads one input after another, keeping their reports and caches."""

    spark: SparkSession
    caches: contextlib.ExitStack
    excluded: list[str]
    reports: dict[str, Report] = field(default_factory=dict)

    def _scan(self, request: Request, rules: Rules) -> tuple[Scan, Report]:
        found = scan(self.spark, request, rules)
        self.caches.callback(found.cached.unpersist)
        self.reports[request.section] = total(found.reports)
        return found, self.reports[request.section]

    def _cache(self, frame: DataFrame) -> DataFrame:
        self.caches.callback(frame.unpersist)
        return frame.persist()

    def purchases(
        self, settings: Purchases, before: datetime.date | None
    ) -> tuple[DataFrame, Callable[[], DataFrame], pd.Series, _Window]:
        """Return the purchases in the window, those after it, the median prices and the window."""
        request = Request("purchases", settings, roles_of(settings.columns, EVENT_ROLES))
        found, report = self._scan(request, PurchaseRules(self.excluded))
        _refuse_lost_quantities(found.reports)
        report.set_aside["return"] = report.returns
        end = max(report.days, default=0) + 1 if before is None else day_number(before)
        start = end - settings.history_days if settings.history_days else min(0, end)
        window = _Window(start, end, open=before is None)
        net = net_purchases(window.select(found.rows, report), report.returns)
        report.require_rows(request, _span(report, window))
        if report.returns:
            net = self._cache(net)
        prices = _median_prices(net, report)
        report.require_rows(request)
        if report.returns:
            found.cached.unpersist()
        kept = F.col("left") > 0

        def later() -> DataFrame:
            rows = found.rows.where(F.col("time") >= end * DAY)
            return _events(net_purchases(rows, report.returns).where(kept))

        return _events(net.where(kept)), later, prices, window

    def sold_products(self, prices: pd.Series) -> pd.DataFrame:
        report = self.reports["purchases"]
        products = sold_products(prices)
        if products.empty:
            raise InputError(
                "No product has a revenue, as the purchases give no prices. Set "
                "purchases.columns.unit_price or purchases.columns.line_total, or add a [catalog] "
                "with a revenue column."
            )
        report.adjusted["products_without_price"] = len(prices) - len(products)
        return products

    def catalog(self, settings: Catalog, prices: pd.Series, window: _Window) -> pd.DataFrame:
        request = Request("catalog", settings, roles_of(settings.columns, ["product"]))
        found, report = self._scan(request, CatalogRules(self.excluded))
        rows = found.rows
        if len(found.reports) > 1:
            rows = _current_rows(rows, window)
        rows = rows.drop("day")
        if report.rows_used > MAX_PRODUCTS:
            check_product_count(rows.select("product_id").distinct().count(), "catalog")
            if report.rows_used > MAX_CATALOG_ROWS and rows.count() > MAX_CATALOG_ROWS:
                raise InputError(
                    f"catalog.path has more than {MAX_CATALOG_ROWS:,} current rows, which is the "
                    "limit. Give it one row for each product."
                )
        table = rows.toArrow()
        found.cached.unpersist()
        report.set_aside["superseded"] = report.rows_used - len(table)
        products = catalog_products(table, prices, report)
        hint = " Set catalog.columns.revenue." if report.set_aside["no_revenue"] else ""
        report.require_rows(request, hint)
        return products

    def clicks(self, settings: Clicks, window: _Window) -> DataFrame:
        request = Request("clicks", settings, roles_of(settings.columns, EVENT_ROLES))
        found, report = self._scan(request, ClickRules(self.excluded))
        # A quiet day is no fault, but a log of which nothing can be read is.
        if report.rows_read:
            report.require_rows(request)
        rows = window.select(found.rows, report)
        if window.open:
            late = sum(count for day, count in report.days.items() if day >= window.end)
            report.adjusted["after_last_purchase"] = late
            rows = rows.withColumn("time", F.least("time", F.lit(window.end * DAY - 1)))
        return _events(rows)

    def roster(self, settings: Resellers) -> DataFrame:
        request = Request("resellers", settings, roles_of(settings.columns, ["reseller"]))
        found, report = self._scan(request, RosterRules())
        report.require_rows(request)
        roster = self._cache(found.rows.distinct())
        report.set_aside["duplicate"] = report.rows_used - roster.count()
        found.cached.unpersist()
        return roster


def _events(rows: DataFrame) -> DataFrame:
    day = F.floor(F.col("time") / DAY).cast("int")
    return rows.select("reseller_id", "product_id", day.alias("day"))


def _median_prices(net: DataFrame, report: Report) -> pd.Series:
    """Return each sold product's median price, and count what returns did in the same job."""
    left, kept = F.col("left"), F.col("kept")
    # Prices repeat, so counting them first leaves little to sort.
    products = (
        net.groupBy("product_id", "price")
        .agg(
            F.count_if(left > 0).alias("kept"),
            F.count_if(left == 0).alias("returned"),
            F.count_if((left > 0) & (left < F.col("units"))).alias("partly"),
        )
        .groupBy("product_id")
        .agg(
            F.percentile("price", 0.5, kept).alias("price"),
            *(F.sum(name).alias(name) for name in ("kept", "returned", "partly")),
        )
    )
    if report.rows_used > MAX_PRODUCTS:
        products = products.limit(MAX_PRODUCTS + 1)
    table = products.toArrow().to_pandas()
    check_product_count(len(table), "purchases")
    report.set_aside["returned"] = int(table["returned"].sum())
    report.adjusted["partly_returned"] = int(table["partly"].sum())
    return table[table["kept"] > 0].set_index("product_id")["price"]


def _current_rows(rows: DataFrame, window: _Window) -> DataFrame:
    """Keep each product's rows of the latest date up to the run's, or else the earliest after."""
    day = F.col("day")
    rank = day if window.open else F.when(day <= window.end, day).otherwise(-day)
    best = F.max(rank).over(Window.partitionBy("product_id"))
    return rows.withColumn("current", rank == best).where("current").drop("current")


def _refuse_lost_quantities(reports: list[Report]) -> None:
    """Without its quantities, one file's returns would pass for purchases."""
    lacking = [r for r in reports if r.rows_used and "quantity" not in r.columns]
    having = [r for r in reports if "quantity" in r.columns]
    if lacking and having:
        raise InputError(
            f"{lacking[0].path}: it has no column {shorten(having[0].columns['quantity'])}, "
            f"which {having[0].path} has. Export it again with that column."
        )


def _span(report: Report, window: _Window) -> str:
    if not report.days:
        return ""
    return (
        f" Its purchases run from {date_of(min(report.days))} to {date_of(max(report.days))}, "
        f"and the run is for {date_of(window.end)}: check --date and purchases.history_days."
    )
