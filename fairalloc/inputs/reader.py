"""Read each kind of section: purchases, catalogue, clicks and plain tables."""

import contextlib
import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import Window as Over
from pyspark.sql import functions as F

from fairalloc.errors import InputError
from fairalloc.inputs.catalog import (
    catalog_products,
    check_product_count,
)
from fairalloc.inputs.limits import MAX_CATALOG_ROWS, MAX_PRODUCTS
from fairalloc.inputs.origin import open_origin
from fairalloc.inputs.parse import Sieve
from fairalloc.inputs.recent import read_recent
from fairalloc.inputs.returns import net_purchases
from fairalloc.inputs.roles import Request, display_path, shorten
from fairalloc.inputs.sales import product_sales
from fairalloc.inputs.scan import Scan
from fairalloc.inputs.sieves import PARTS_OF_A_UNIT, CatalogSieve, PurchaseSieve, TableSieve
from fairalloc.inputs.steps import read_rows
from fairalloc.inputs.tally import Tally, total
from fairalloc.inputs.values.times import DAY, date_of
from fairalloc.inputs.window import Window

PAIR_TABLES = ("blocked", "pinned")


@dataclass
class Reader:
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
            found = read_recent(origin, sieve, days, before)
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
        """Return the purchases in the window, those after it, their sales and the window."""
        found, tally = self._scan(request, PurchaseSieve(self.excluded), history_days, before)
        _refuse_lost_quantities(found.tallies)
        tally.set_aside["return"] = tally.returns
        window = Window.of(tally.days, history_days, before)
        net = net_purchases(window.purchases(found.rows, tally), tally.returns)
        window.warn_of_strays(tally)
        tally.require_rows(request, _span(tally, window))
        if tally.returns:
            net = self._cache(net)
        sales = product_sales(net, tally)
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
        if request.section not in PAIR_TABLES or tally.unreadable_share:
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


def _events(rows: DataFrame, *further: Column | str) -> DataFrame:
    day = F.floor(F.col("time") / DAY).cast("int")
    return rows.select("reseller_id", "product_id", day.alias("day"), *further)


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
