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
from fairalloc.inputs.parse import Sieve
from fairalloc.inputs.returns import net_purchases
from fairalloc.inputs.roles import Request, shorten
from fairalloc.inputs.scan import Scan, scan
from fairalloc.inputs.sieves import CatalogSieve, PurchaseSieve, TableSieve
from fairalloc.inputs.tally import Tally, total
from fairalloc.inputs.values.times import DAY, date_of, day_number
from fairalloc.settings.inputs import InputSettings


@dataclass(frozen=True)
class Inputs:
    """Clean events and the products that can be listed.

    Attributes
    ----------
    purchases, clicks
        ``reseller_id``, ``product_id`` and ``day`` (since 1970-01-01) of each event in the window.
        They may name products that are not in `products`.
    tables
        By section, the distinct rows of each other table that is set, such as ``resellers``.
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
    tables: dict[str, DataFrame]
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

    def select(self, rows: DataFrame, tally: Tally) -> DataFrame:
        """Keep the rows inside, and count the events outside."""
        for day, count in tally.days.items():
            if day < self.start:
                tally.set_aside["before_window"] += count
            elif day >= self.end and not self.open:
                tally.set_aside["on_or_after_date"] += count
        rows = rows.where(F.col("time") >= self.start * DAY)
        return rows if self.open else rows.where(F.col("time") < self.end * DAY)


def read_inputs(
    spark: SparkSession, settings: InputSettings, before: datetime.date | None = None
) -> Inputs:
    """Read, clean and cache the inputs.

    Parameters
    ----------
    spark
        The session.
    settings
        The settings, of which only the input sections are used.
    before
        Use only the events before this day. If None, use all.

    Raises
    ------
    InputError
        If a file or column is missing, a file is ambiguous or beyond a limit, or no purchase or
        product is usable.
    """
    with contextlib.ExitStack() as caches:
        sections = {name: getattr(settings, name) for name in InputSettings.model_fields}
        requests = {name: Request.of(name, source) for name, source in sections.items() if source}
        reader = _Reader(spark, caches, settings.purchases.exclude_products)
        bought, later, prices, window = reader.purchases(
            requests.pop("purchases"), settings.purchases.history_days, before
        )
        if settings.catalog:
            products = reader.catalog(requests.pop("catalog"), prices, window)
        else:
            products = reader.sold_products(prices)
        clicked = reader.clicks(requests.pop("clicks"), window) if settings.clicks else None
        tables = {name: reader.table(request) for name, request in requests.items()}
        return Inputs(
            purchases=bought,
            clicks=clicked,
            tables=tables,
            products=products,
            date=date_of(window.end),
            last_day=date_of(
                max(day for day in reader.tallies["purchases"].days if day < window.end)
            ),
            counts={name: tally.counts() for name, tally in reader.tallies.items()},
            unreadable_share=max(tally.unreadable_share for tally in reader.tallies.values()),
            _later=later,
            _caches=caches.pop_all(),
        )


@dataclass
class _Reader:
    """Reads one input after another, keeping their tallies and caches."""

    spark: SparkSession
    caches: contextlib.ExitStack
    excluded: list[str]
    tallies: dict[str, Tally] = field(default_factory=dict)

    def _scan(self, request: Request, sieve: Sieve) -> tuple[Scan, Tally]:
        found = scan(self.spark, request, sieve)
        self.caches.callback(found.cached.unpersist)
        self.tallies[request.section] = total(found.tallies)
        return found, self.tallies[request.section]

    def _cache(self, frame: DataFrame) -> DataFrame:
        self.caches.callback(frame.unpersist)
        return frame.persist()

    def purchases(
        self, request: Request, history_days: int | None, before: datetime.date | None
    ) -> tuple[DataFrame, Callable[[], DataFrame], pd.Series, _Window]:
        """Return the purchases in the window, those after it, the median prices and the window."""
        found, tally = self._scan(request, PurchaseSieve(self.excluded))
        _refuse_lost_quantities(found.tallies)
        tally.set_aside["return"] = tally.returns
        end = max(tally.days, default=0) + 1 if before is None else day_number(before)
        start = end - history_days if history_days else min(0, end)
        window = _Window(start, end, open=before is None)
        net = net_purchases(window.select(found.rows, tally), tally.returns)
        tally.require_rows(request, _span(tally, window))
        if tally.returns:
            net = self._cache(net)
        prices = _median_prices(net, tally)
        tally.require_rows(request)
        if tally.returns:
            found.cached.unpersist()
        kept = F.col("left") > 0

        def later() -> DataFrame:
            rows = found.rows.where(F.col("time") >= end * DAY)
            return _events(net_purchases(rows, tally.returns).where(kept))

        return _events(net.where(kept)), later, prices, window

    def sold_products(self, prices: pd.Series) -> pd.DataFrame:
        tally = self.tallies["purchases"]
        products = sold_products(prices)
        if products.empty:
            raise InputError(
                "No product has a revenue, as the purchases give no prices. Set "
                "purchases.columns.unit_price or purchases.columns.line_total, or add a [catalog] "
                "with a revenue column."
            )
        tally.adjusted["products_without_price"] = len(prices) - len(products)
        return products

    def catalog(self, request: Request, prices: pd.Series, window: _Window) -> pd.DataFrame:
        found, tally = self._scan(request, CatalogSieve(request.roles, self.excluded))
        rows = found.rows
        if sum(bool(one.rows_used) for one in found.tallies) > 1:
            rows = _current_rows(rows, window)
        rows = rows.drop("_day")
        if tally.rows_used > MAX_PRODUCTS:
            check_product_count(rows.select("product_id").distinct().count(), "catalog")
            if tally.rows_used > MAX_CATALOG_ROWS and rows.count() > MAX_CATALOG_ROWS:
                raise InputError(
                    f"catalog.path has more than {MAX_CATALOG_ROWS:,} current rows, which is the "
                    "limit. Give it one row for each product."
                )
        table = rows.toArrow()
        found.cached.unpersist()
        tally.set_aside["superseded"] = tally.rows_used - len(table)
        products = catalog_products(table, prices, tally)
        hint = " Set catalog.columns.revenue." if tally.set_aside["no_revenue"] else ""
        tally.require_rows(request, hint)
        return products

    def clicks(self, request: Request, window: _Window) -> DataFrame:
        found, tally = self._scan(request, TableSieve(request.roles, self.excluded))
        # A quiet day is no fault, but a log of which nothing can be read is.
        if tally.rows_read:
            tally.require_rows(request)
        rows = window.select(found.rows, tally)
        if window.open:
            late = sum(count for day, count in tally.days.items() if day >= window.end)
            tally.adjusted["after_last_purchase"] = late
            rows = rows.withColumn("time", F.least("time", F.lit(window.end * DAY - 1)))
        return _events(rows)

    def table(self, request: Request) -> DataFrame:
        found, tally = self._scan(request, TableSieve(request.roles, self.excluded))
        tally.require_rows(request)
        rows = self._cache(found.rows.distinct())
        tally.set_aside["duplicate"] = tally.rows_used - rows.count()
        found.cached.unpersist()
        return rows


def _events(rows: DataFrame) -> DataFrame:
    day = F.floor(F.col("time") / DAY).cast("int")
    return rows.select("reseller_id", "product_id", day.alias("day"))


def _median_prices(net: DataFrame, tally: Tally) -> pd.Series:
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
    if tally.rows_used > MAX_PRODUCTS:
        products = products.limit(MAX_PRODUCTS + 1)
    table = products.toArrow().to_pandas()
    check_product_count(len(table), "purchases")
    tally.set_aside["returned"] = int(table["returned"].sum())
    tally.adjusted["partly_returned"] = int(table["partly"].sum())
    return table[table["kept"] > 0].set_index("product_id")["price"]


def _current_rows(rows: DataFrame, window: _Window) -> DataFrame:
    """Keep each product's rows of the latest date up to the run's, or else the earliest after."""
    day = F.col("_day")
    rank = day if window.open else F.when(day <= window.end, day).otherwise(-day)
    best = F.max(rank).over(Window.partitionBy("product_id"))
    return rows.withColumn("current", rank == best).where("current").drop("current")


def _refuse_lost_quantities(tallies: list[Tally]) -> None:
    """Without its quantities, one file's returns would pass for purchases."""
    lacking = [r for r in tallies if r.rows_used and "quantity" not in r.columns]
    having = [r for r in tallies if "quantity" in r.columns]
    if lacking and having:
        raise InputError(
            f"{lacking[0].path}: it has no column {shorten(having[0].columns['quantity'])}, "
            f"which {having[0].path} has. Export it again with that column."
        )


def _span(tally: Tally, window: _Window) -> str:
    if not tally.days:
        return ""
    return (
        f" Its purchases run from {date_of(min(tally.days))} to {date_of(max(tally.days))}, "
        f"and the run is for {date_of(window.end)}: check --date and purchases.history_days."
    )
