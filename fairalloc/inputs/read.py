"""Read all of a run's inputs."""

import contextlib
import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from fairalloc.errors import InputError
from fairalloc.inputs.catalog import (
    catalog_products,
    check_product_count,
    delisted,
    sold_products,
    still_sold,
)
from fairalloc.inputs.limits import MAX_CATALOG_ROWS, MAX_PRODUCTS
from fairalloc.inputs.origin import Origin, open_origin
from fairalloc.inputs.parse import Sieve
from fairalloc.inputs.returns import net_purchases
from fairalloc.inputs.roles import Request, display_path, shorten
from fairalloc.inputs.scan import Scan
from fairalloc.inputs.sieves import PARTS_OF_A_UNIT, CatalogSieve, PurchaseSieve, TableSieve
from fairalloc.inputs.steps import read_rows
from fairalloc.inputs.tally import Tally, total
from fairalloc.inputs.values.conventions import AmbiguousError
from fairalloc.inputs.values.times import DAY, date_of, day_number
from fairalloc.inputs.window import Window
from fairalloc.settings.inputs import InputSettings, Source

# How long before a log's newest file its last purchase is looked for.
_QUIET_DAYS = 3
_PAIR_TABLES = ("blocked", "pinned")


@dataclass(frozen=True)
class Inputs:
    """Clean events and the products that can be listed.

    Attributes
    ----------
    purchases, clicks
        ``reseller_id``, ``product_id`` and ``day`` (since 1970-01-01) of each event in the window.
        They may name products that are not in `products`. A purchase also has its ``units``, net
        of returns, and its unit ``price``, which may be null.
    tables
        By section, the distinct rows of each other table that is set. ``resellers`` has one row
        for each, with a column ``match_<k>`` for each entry of ``rules.match``.
    products
        ``product_id``, ``revenue``, ``name``, ``category``, ``min_resellers``, ``max_resellers``
        and each ``match_<k>``, sorted by id.
    delisted
        ``product_id``, ``name`` and ``category`` of those bought that are not in `products`.
    date
        All events in `purchases` and `clicks` are before this day.
    last_day
        The day of the last usable purchase, even if that was returned.
    broken_days
        The share of unreadable rows in the logs' last days, by a phrase that names log and day.
    """

    purchases: DataFrame
    clicks: DataFrame | None
    tables: dict[str, DataFrame]
    products: pd.DataFrame
    delisted: pd.DataFrame
    date: datetime.date
    last_day: datetime.date
    broken_days: dict[str, float]
    _later: Callable[[], DataFrame] = field(repr=False)
    _reader: "_Reader" = field(repr=False)

    @property
    def blocked(self) -> DataFrame | None:
        """The cached pairs that may not be listed."""
        return self.tables.get("blocked")

    @property
    def pinned(self) -> DataFrame | None:
        """The cached pairs that must be listed."""
        return self.tables.get("pinned")

    @property
    def frames(self) -> Mapping[str, DataFrame]:
        """By section, the rows that the caller gave as a DataFrame."""
        return self._reader.frames

    @property
    def counts(self) -> dict[str, dict[str, Any]]:
        """For each input: ``rows_read``, ``rows_used``, ``set_aside`` and ``adjusted``."""
        return {name: tally.counts() for name, tally in self._reader.tallies.items()}

    @property
    def warnings(self) -> list[str]:
        """A sentence on each thing in the inputs that may make the run wrong."""
        return [line for tally in self._reader.tallies.values() for line in tally.warnings]

    @property
    def unreadable_share(self) -> float:
        """The highest share, over the inputs, of rows that were malformed or unreadable."""
        return max(tally.unreadable_share for tally in self._reader.tallies.values())

    @property
    def has_quantities(self) -> bool:
        """Whether the log has quantities. If not, a purchase is one unit."""
        return "quantity" in self._reader.tallies["purchases"].columns

    def keep_pairs_of(self, resellers: DataFrame) -> None:
        """Drop and count the blocked and pinned pairs of unknown products, or other resellers."""
        for name in _PAIR_TABLES:
            if name in self.tables:
                self.tables[name] = self._reader.known_pairs(
                    name, self.tables[name], resellers, self.products
                )

    @property
    def later(self) -> DataFrame:
        """Like `purchases`, on or after `date`. Nothing is planned or read until it is used."""
        return self._later()

    def release(self) -> None:
        """Free Spark's caches. The frames still work, by reading the files again."""
        self._reader.caches.close()


def read_inputs(
    spark: SparkSession,
    settings: InputSettings,
    before: datetime.date | None = None,
    frames: Mapping[str, DataFrame] | None = None,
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
    frames
        By section, the rows that the caller has as a DataFrame.

    Raises
    ------
    InputError
        If a file or column is missing, a file is ambiguous or beyond a limit, or no purchase or
        product is usable.
    """
    rules = settings.rules
    requests = {
        name: Request.of(name, source, rules.match if name in ("resellers", "catalog") else ())
        for name in InputSettings.model_fields
        if isinstance(source := getattr(settings, name), Source)
    }
    with contextlib.ExitStack() as caches:
        reader = _Reader(spark, caches, settings.purchases.exclude_products, frames or {})
        bought, later, sales, window = reader.purchases(
            requests.pop("purchases"), settings.purchases.history_days, before
        )
        tally = reader.tallies["purchases"]
        if settings.catalog:
            products, known = reader.catalog(requests.pop("catalog"), sales, window)
        else:
            products = known = sold_products(sales, tally)
        if rules.sold_within_days:
            count = len(products)
            products = still_sold(products, sales, (window.end - rules.sold_within_days) * DAY)
            tally.adjusted["products_withdrawn"] = count - len(products)
        if rules.max_per_category and products["category"].isna().all():
            tally.warnings.append(
                "rules.max_per_category caps nothing, as no product has a category. Give a "
                "[catalog] with catalog.columns.category."
            )
        clicked = reader.clicks(requests.pop("clicks"), window) if settings.clicks else None
        tables = {name: reader.table(request) for name, request in requests.items()}
        reader.caches = caches.pop_all()
    last_day = max(day for day in tally.days if day < window.end)
    return Inputs(
        purchases=bought,
        clicks=clicked,
        tables=tables,
        products=products,
        delisted=delisted(products, known, sales),
        date=date_of(window.end),
        last_day=date_of(last_day),
        broken_days={
            f"{name} {when}": share
            for name in ("purchases", "clicks")
            for when, share in window.broken_days(
                reader.tallies.get(name, Tally()), last_day
            ).items()
        },
        _later=later,
        _reader=reader,
    )


@dataclass
class _Reader:
    """Reads one input after another, keeping their tallies and caches."""

    spark: SparkSession
    caches: contextlib.ExitStack
    excluded: list[str]
    frames: Mapping[str, DataFrame]
    tallies: dict[str, Tally] = field(default_factory=dict)

    def _scan(
        self,
        request: Request,
        sieve: Sieve,
        days: int | None = None,
        before: datetime.date | None = None,
    ) -> tuple[Scan, Tally]:
        """Read a section. Of a log, pass over what is sure to be over `days` `before` a date."""
        origin, found = open_origin(self.spark, request, self.frames.get(request.section)), None
        if days is not None:
            found = _recent(origin, sieve, days, before)
        found = found or read_rows(origin, sieve)
        self.caches.callback(found.cached.unpersist)
        self.tallies[request.section] = total(found.tallies)
        return found, self.tallies[request.section]

    def _cache(self, frame: DataFrame) -> DataFrame:
        self.caches.callback(frame.unpersist)
        return frame.persist()

    def purchases(
        self, request: Request, history_days: int | None, before: datetime.date | None
    ) -> tuple[DataFrame, Callable[[], DataFrame], pd.DataFrame, Window]:
        """Return the purchases in the window, those after it, the `_sales` and the window."""
        found, tally = self._scan(request, PurchaseSieve(self.excluded), history_days, before)
        _refuse_lost_quantities(found.tallies)
        tally.set_aside["return"] = tally.returns
        window = Window.of(tally.days, history_days, before)
        net = net_purchases(window.purchases(found.rows, tally), tally.returns)
        window.warn_of_strays(tally)
        tally.require_rows(request, _span(tally, window))
        if tally.returns:
            net = self._cache(net)
        sales = _sales(net, tally)
        tally.require_rows(request)
        if tally.returns:
            found.cached.unpersist()
        # Without quantities, a row's units are 1 or its total.
        units = F.col("left") / (PARTS_OF_A_UNIT if "quantity" in tally.columns else F.col("units"))

        def remaining(net: DataFrame) -> DataFrame:
            return _events(net.where(F.col("left") > 0), units.alias("units"), "price")

        def later() -> DataFrame:
            rows = found.rows.where(F.col("time") >= window.end * DAY)
            return remaining(net_purchases(rows, tally.returns))

        return remaining(net), later, sales, window

    def catalog(
        self, request: Request, sales: pd.DataFrame, window: Window
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        found, tally = self._scan(request, CatalogSieve(request.roles, self.excluded))
        rows = found.rows
        if sum(bool(one.rows_read) for one in found.tallies) > 1:
            rows = _current_rows(rows, window)
        rows = rows.where(F.col("_withdraws").isNotNull()).drop("_day")
        if tally.rows_used > MAX_PRODUCTS:
            check_product_count(rows.select("product_id").distinct().count(), "catalog")
            if tally.rows_used > MAX_CATALOG_ROWS and rows.count() > MAX_CATALOG_ROWS:
                raise InputError(
                    f"catalog.path has more than {MAX_CATALOG_ROWS:,} current rows, which is the "
                    "limit. Give it one row for each product."
                )
        table = rows.toArrow()
        found.cached.unpersist()
        tally.set_aside["superseded"] = tally.rows_used - table["_withdraws"].to_pylist().count(
            False
        )
        products = catalog_products(table, sales, tally)
        hint = " Set catalog.columns.revenue." if tally.set_aside["no_revenue"] else ""
        tally.require_rows(request, hint)
        return products

    def clicks(self, request: Request, window: Window) -> DataFrame:
        sieve = TableSieve(request.roles, self.excluded)
        days = window.end - window.start if window.start > 0 else None
        found, tally = self._scan(request, sieve, days, date_of(window.end))
        # A quiet day is no fault, but a log of which nothing can be read is.
        if tally.rows_read > tally.set_aside["not_in_only"] + tally.set_aside["skipped"]:
            tally.require_rows(request)
        return _events(window.clicks(found.rows, tally))

    def table(self, request: Request) -> DataFrame:
        found, tally = self._scan(request, TableSieve(request.roles, self.excluded))
        # Nothing may be blocked or pinned today.
        if request.section not in _PAIR_TABLES or tally.unreadable_share:
            tally.require_rows(request)
        if tags := [role.name for role in request.roles if role.kind == "tags"]:
            rows = self._one_value_each(found.rows, tags, tally)
        else:
            rows = self._cache(found.rows.distinct())
        tally.set_aside["duplicate"] = tally.rows_used - rows.count()
        found.cached.unpersist()
        return rows

    def _one_value_each(self, roster: DataFrame, tags: list[str], tally: Tally) -> DataFrame:
        """Merge each reseller's rows. One with several values is blank, which breaks no rule."""
        several = {tag: (F.min(tag) != F.max(tag)) | F.max(tag).contains("|") for tag in tags}
        merged = roster.groupBy("reseller_id").agg(
            *(F.when(~several[tag], F.max(tag)).alias(tag) for tag in tags),
            F.array_contains(F.array(*several.values()), True).alias("several"),
        )
        torn = self._cache(merged).where("several").agg(F.count("*"), F.min("reseller_id"))
        count, example = torn.collect()[0]
        if count:
            tally.adjusted["several_match_values"] = count
            tally.warnings.append(
                f"The roster gives {count:,} of its resellers, such as {shorten(example)}, several "
                "values in a column of rules.match. They get only the products open to all."
            )
        return merged.drop("several")

    def known_pairs(
        self, section: str, pairs: DataFrame, resellers: DataFrame, products: pd.DataFrame
    ) -> DataFrame:
        tally = self.tallies[section]
        ids = self.spark.createDataFrame(pa.table({"product_id": products["product_id"]}))
        listed = pairs.join(F.broadcast(ids), "product_id", "left_semi")
        kept = listed.join(resellers.select("reseller_id"), "reseller_id", "left_semi")
        kept, before = self._cache(kept.select("reseller_id", "product_id")), tally.rows_used
        tally.set_aside["unknown_product"] += tally.rows_used - listed.count()
        tally.set_aside["unknown_reseller"] += tally.rows_used - kept.count()
        pairs.unpersist()
        if before and not tally.rows_used:
            tally.warnings.append(
                f"No pair in [{section}] names both a known reseller and a product that can be "
                "listed. Check its ids."
            )
        return kept


def _recent(origin: Origin, sieve: Sieve, days: int, before: datetime.date | None) -> Scan | None:
    """Read only the window, or return None if it takes the whole log to know where that is."""
    newest = origin.newest_day() if before is None else day_number(before)
    if newest is None:
        return None
    since = newest - days - (_QUIET_DAYS if before is None else 0)
    if (recent := origin.since(since)) is origin:
        return None
    with contextlib.suppress(AmbiguousError):
        found = read_rows(recent, sieve)
        seen = total(found.tallies).days
        window = Window.of(seen, days, before)
        if window.start >= since and any(window.start <= day < window.end for day in seen):
            return found
        found.cached.unpersist()
    return None


def _events(rows: DataFrame, *further: Column | str) -> DataFrame:
    day = F.floor(F.col("time") / DAY).cast("int")
    return rows.select("reseller_id", "product_id", day.alias("day"), *further)


def _sales(net: DataFrame, tally: Tally) -> pd.DataFrame:
    """Return each sold product's median ``price``, latest ``name`` and ``last`` time, by id.

    What returns did is counted in the same job.
    """
    left, kept = F.col("left"), F.col("kept")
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
            F.max(F.when(F.col("name").isNotNull(), F.struct("last", "name")))["name"].alias(
                "name"
            ),
            F.max("last").alias("last"),
            *(F.sum(name).alias(name) for name in ("kept", "returned", "partly")),
        )
    )
    if tally.rows_used > MAX_PRODUCTS:
        products = products.limit(MAX_PRODUCTS + 1)
    table = products.toArrow().to_pandas()
    check_product_count(len(table), "purchases")
    tally.set_aside["returned"] = int(table["returned"].sum())
    tally.adjusted["partly_returned"] = int(table["partly"].sum())
    return table[table["kept"] > 0].set_index("product_id")[["price", "name", "last"]]


def _current_rows(rows: DataFrame, window: Window) -> DataFrame:
    """Keep each product's rows of the latest date up to the run's, or else the earliest after."""
    day = F.col("_day")
    rank = day if window.open else F.when(day <= window.end, day).otherwise(-day)
    best = F.max(rank).over(Over.partitionBy("product_id"))
    return rows.withColumn("current", rank == best).where("current").drop("current")


def _refuse_lost_quantities(tallies: list[Tally]) -> None:
    """Without its quantities, one file's returns would pass for purchases."""
    lacking = [r for r in tallies if r.rows_used and "quantity" not in r.columns]
    having = [r for r in tallies if "quantity" in r.columns]
    if lacking and having:
        raise InputError(
            f"{display_path(lacking[0].path)}: it has no column "
            f"{shorten(having[0].columns['quantity'])}, which {display_path(having[0].path)} has. "
            "Export it again with that column."
        )


def _span(tally: Tally, window: Window) -> str:
    if not tally.days:
        return ""
    return (
        f" Its purchases run from {date_of(min(tally.days))} to {date_of(max(tally.days))}, "
        f"and the run is for {date_of(window.end)}: check --date and purchases.history_days."
    )
