"""Read each kind of section: purchases, catalogue, clicks and plain tables."""

import contextlib
import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from fairalloc.engine.arrow import from_arrow, to_arrow
from fairalloc.errors import InputError
from fairalloc.inputs.bounds import BoundsFilter, conflicting_rows
from fairalloc.inputs.catalog import catalog_products, check_product_count
from fairalloc.inputs.executors import Scan
from fairalloc.inputs.fill_and_join import read_recent, read_rows
from fairalloc.inputs.limits import MAX_CATALOG_ROWS, MAX_ERASED, MAX_PRODUCTS
from fairalloc.inputs.netting import (
    drop_repeated_lines,
    mark_repeated_lines,
    net_purchases,
    product_sales,
)
from fairalloc.inputs.roles import Request, display_path, shorten
from fairalloc.inputs.row_filters import (
    PARTS_OF_A_UNIT,
    CatalogFilter,
    LineFilter,
    PurchaseFilter,
    RowFilter,
    StrictFilter,
    TableFilter,
)
from fairalloc.inputs.sources import open_origin
from fairalloc.inputs.stats import ReadStats, total
from fairalloc.inputs.values.times import DAY, date_of
from fairalloc.inputs.window import TimeWindow

PAIR_TABLES = ("blocked", "pinned", "allowed")
_BY_CHOICE = ("erased", "not_in_only", "skipped")


@dataclass
class Reader:
    """Reads one input after another, keeping their stats and caches."""

    spark: SparkSession
    caches: contextlib.ExitStack
    excluded: list[str]
    frames: Mapping[str, DataFrame]
    stats: dict[str, ReadStats] = field(default_factory=dict)
    erased: pa.Array | None = None
    # Whether to fill `earlier`: by log, each reseller's last day before the window. That is None
    # for a log whose older rows were not read.
    keep_earlier: bool = False
    earlier: dict[str, DataFrame | None] = field(default_factory=dict)

    def _scan(
        self,
        request: Request,
        row_filter: RowFilter,
        days: int | None = None,
        before: datetime.date | None = None,
    ) -> tuple[Scan, ReadStats]:
        """Read a section. With `days`, skip a log's files and rows from before the window."""
        request = replace(request, erased=self.erased)
        origin, found = open_origin(self.spark, request, self.frames.get(request.section)), None
        if days is not None and (found := read_recent(origin, row_filter, days, before)):
            self.earlier[request.section] = None
        found = found or read_rows(origin, row_filter)
        self.caches.callback(found.cached.unpersist)
        self.stats[request.section] = total(found.file_stats)
        return found, self.stats[request.section]

    def _cache(self, frame: DataFrame) -> DataFrame:
        self.caches.callback(frame.unpersist)
        return frame.persist()

    def _note_earlier(self, section: str, rows: DataFrame, window: TimeWindow) -> None:
        if self.keep_earlier and section not in self.earlier:
            older = _events(rows.where(F.col("time") < window.start * DAY))
            last = self._cache(older.groupBy("reseller_id").agg(F.max("day").alias("day")))
            last.count()  # before the log leaves the cache
            self.earlier[section] = last

    def _collect(self, request: Request, row_filter: RowFilter, limit: int) -> pa.Table:
        """Bring a table to the driver. None of its lines may be malformed."""
        found, stats = self._scan(request, row_filter)
        stats.refuse_malformed()
        if stats.rows_used > limit:
            raise InputError(f"{request.describe()} has more than {limit:,} rows, the limit.")
        table = to_arrow(found.rows)
        found.cached.unpersist()
        return table

    def read_erased(self, request: Request) -> None:
        """Read the ids that every later read leaves out."""
        ids = self._collect(request, StrictFilter(request.roles), MAX_ERASED)["reseller"]
        self.erased = ids.unique()
        self.stats["erased"].set_aside["duplicate"] = len(ids) - len(self.erased)

    def purchases(
        self, request: Request, history_days: int | None, before: datetime.date | None
    ) -> tuple[DataFrame, Callable[[], DataFrame], pd.DataFrame, TimeWindow]:
        """Return the purchases in the window, those after it, their sales and the window."""
        by_line = any(role.name == "line" for role in request.roles)
        row_filter = (LineFilter if by_line else PurchaseFilter)(self.excluded)
        found, stats = self._scan(request, row_filter, history_days, before)
        _refuse_lost_quantities(found.file_stats)
        if by_line:
            marked = self._cache(mark_repeated_lines(found.rows))
            rows = drop_repeated_lines(marked, stats)
            found.cached.unpersist()
            found = replace(found, rows=rows, cached=marked)
        stats.set_aside["return"] = stats.returns
        window = TimeWindow.of(stats.days, history_days, before)
        self._note_earlier("purchases", found.rows.where(F.col("units") > 0), window)
        net = net_purchases(window.purchases(found.rows, stats), stats.returns)
        window.warn_of_strays(stats)
        stats.require_rows(request, _describe_dates(stats, window))
        if stats.returns:
            net = self._cache(net)
        sales = product_sales(net, stats)
        stats.require_rows(request)
        if stats.returns:
            found.cached.unpersist()
        # The other inputs may know a product that was excluded by name only by its id.
        self.excluded = [*self.excluded, *sorted(stats.excluded_ids.difference(sales.index))]
        # Without quantities, a row's units are 1 or its total.
        units = F.col("left") / (PARTS_OF_A_UNIT if "quantity" in stats.columns else F.col("units"))

        def remaining(net: DataFrame) -> DataFrame:
            return _events(net.where(F.col("left") > 0), units.alias("units"), "price")

        def later() -> DataFrame:
            rows = found.rows.where(F.col("time") >= window.end * DAY)
            return remaining(net_purchases(rows, stats.returns))

        return remaining(net), later, sales, window

    def catalog(
        self, request: Request, sales: pd.DataFrame, window: TimeWindow
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        found, stats = self._scan(request, CatalogFilter(request.roles, self.excluded))
        rows = found.rows
        if sum(bool(one.rows_read) for one in found.file_stats) > 1:
            rows = _current_rows(rows, window)
        rows = rows.where(F.col("_withdraws").isNotNull()).drop("_day")
        if stats.rows_used > MAX_PRODUCTS:
            check_product_count(rows.select("product_id").distinct().count(), "catalog")
            if stats.rows_used > MAX_CATALOG_ROWS and rows.count() > MAX_CATALOG_ROWS:
                raise InputError(
                    f"catalog.path has more than {MAX_CATALOG_ROWS:,} current rows, which is the "
                    "limit. Give it one row for each product."
                )
        table = to_arrow(rows)
        found.cached.unpersist()
        current = table["_withdraws"].combine_chunks().false_count
        stats.set_aside["superseded"] = stats.rows_used - current
        products = catalog_products(table, sales, stats)
        hint = " Set catalog.columns.revenue." if stats.set_aside["no_revenue"] else ""
        stats.require_rows(request, hint)
        return products

    def clicks(self, request: Request, window: TimeWindow) -> DataFrame:
        row_filter = TableFilter(request.roles, self.excluded)
        days = window.end - window.start if window.start > 0 else None
        found, stats = self._scan(request, row_filter, days, date_of(window.end))
        # A quiet day is no fault, but a log of which nothing can be read is.
        if stats.rows_read > sum(stats.set_aside[why] for why in _BY_CHOICE):
            stats.require_rows(request)
        self._note_earlier("clicks", found.rows, window)
        return _events(window.clicks(found.rows, stats))

    def table(self, request: Request, excluded: list[str]) -> DataFrame:
        """Return the distinct rows, of which there may be none."""
        # A reseller stays restricted even if all that it is allowed is excluded.
        excluded = [] if request.section == "allowed" else excluded
        found, stats = self._scan(request, TableFilter(request.roles, excluded))
        if stats.unreadable_share:
            stats.require_rows(request)
        rows = self._cache(found.rows.distinct())
        stats.set_aside["duplicate"] = stats.rows_used - rows.count()
        found.cached.unpersist()
        return rows

    def suppliers(self, request: Request) -> pd.DataFrame:
        """Return the rows of the contracts as they stand."""
        rows = self._collect(request, BoundsFilter(request.roles), MAX_CATALOG_ROWS)
        self.stats["suppliers"].require_rows(request)
        return rows.to_pandas()

    def roster(self, request: Request) -> DataFrame:
        """Return one row for each reseller.

        Several values in a column of ``rules.match`` become a blank, which breaks no rule. Of
        several list lengths, the highest minimum and the lowest maximum hold.
        """
        found, stats = self._scan(request, BoundsFilter(request.roles))
        stats.require_rows(request)
        tags = [role.name for role in request.roles if role.kind == "tags"]
        lengths = [role.name for role in request.roles if role.kind == "number"]
        several = {tag: (F.min(tag) != F.max(tag)) | F.max(tag).contains("|") for tag in tags}
        columns = [F.when(~several[tag], F.max(tag)).alias(tag) for tag in tags]
        if lengths:  # one column alone is both
            columns.append(F.max(lengths[0]).cast("int").alias("min_products"))
            columns.append(F.min(lengths[-1]).cast("int").alias("max_products"))
        ambiguous = F.array_contains(F.array(F.lit(False), *several.values()), True)
        merged = found.rows.groupBy("reseller_id").agg(*columns, ambiguous.alias("several"))
        flagged = F.when(F.col("several"), F.col("reseller_id"))
        summary = self._cache(merged).agg(F.count("*"), F.count(flagged), F.min(flagged))
        resellers, count, example = summary.collect()[0]
        found.cached.unpersist()
        stats.set_aside["duplicate"] = stats.rows_used - resellers
        if count:
            stats.adjusted["several_match_values"] = count
            stats.warnings.append(
                f"The roster gives {count:,} of its resellers, such as {shorten(example)}, several "
                "values in a column of rules.match. They get only the products open to all."
            )
        if lengths and stats.set_aside["duplicate"]:
            crossed = merged.where("min_products > max_products").orderBy("reseller_id")
            for row in crossed.select("reseller_id", "min_products", "max_products").take(1):
                raise conflicting_rows("resellers", *row)
        return merged.drop("several")

    def known_pairs(
        self, section: str, pairs: DataFrame, resellers: DataFrame, products: pd.DataFrame
    ) -> DataFrame:
        """Drop and count the pairs of unknown resellers, and of products that can't be listed.

        ``[allowed]`` keeps the latter, so that their resellers stay restricted.
        """
        stats = self.stats[section]
        ids = from_arrow(self.spark, pa.table({"product_id": products["product_id"]}))
        listed = pairs.join(F.broadcast(ids), "product_id", "left_semi")
        before = stats.rows_used
        unknown = before - listed.count()
        kept = pairs if section == "allowed" else listed
        (stats.adjusted if section == "allowed" else stats.set_aside)["unknown_product"] += unknown
        kept = kept.join(resellers.select("reseller_id"), "reseller_id", "left_semi")
        kept = self._cache(kept.select("reseller_id", "product_id"))
        stats.set_aside["unknown_reseller"] += stats.rows_used - kept.count()
        pairs.unpersist()
        if before and (unknown == before or not stats.rows_used):
            stats.warnings.append(
                f"No pair in [{section}] names both a known reseller and a product that can be "
                "listed. Check its ids."
            )
        return kept


def _events(rows: DataFrame, *further: Column | str) -> DataFrame:
    day = F.floor(F.col("time") / DAY).cast("int")
    return rows.select("reseller_id", "product_id", day.alias("day"), *further)


def _current_rows(rows: DataFrame, window: TimeWindow) -> DataFrame:
    """Keep each product's rows of the latest date up to the run's, or else the earliest after."""
    day = F.col("_day")
    rank = day if window.open else F.when(day <= window.end, day).otherwise(-day)
    best = F.max(rank).over(Window.partitionBy("product_id"))
    return rows.withColumn("current", rank == best).where("current").drop("current")


def _refuse_lost_quantities(file_stats: list[ReadStats]) -> None:
    """Refuse a file that alone lacks quantities, as its returns would count as purchases."""
    lacking = [r for r in file_stats if r.rows_used and "quantity" not in r.columns]
    having = [r for r in file_stats if "quantity" in r.columns]
    if lacking and having:
        raise InputError(
            f"{display_path(lacking[0].path)}: it has no column "
            f"{shorten(having[0].columns['quantity'])}, which {display_path(having[0].path)} has. "
            "Export it again with that column."
        )


def _describe_dates(stats: ReadStats, window: TimeWindow) -> str:
    if not stats.days:
        return ""
    return (
        f" Its purchases run from {date_of(min(stats.days))} to {date_of(max(stats.days))}, "
        f"and the run is for {date_of(window.end)}: check --date and purchases.history_days."
    )
