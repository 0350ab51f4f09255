"""Read each kind of section: purchases, catalogue, clicks and plain tables."""

import contextlib
import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.rows import Rows, collect
from fairalloc.errors import InputError
from fairalloc.inputs.bounds import BoundsFilter, conflicting_rows
from fairalloc.inputs.campaigns import CampaignFilter
from fairalloc.inputs.catalog import (
    catalog_products,
    check_product_count,
    current_rows,
    sold_products,
    still_sold,
)
from fairalloc.inputs.executors import Scan
from fairalloc.inputs.files import EmptyFolderError
from fairalloc.inputs.fill_and_join import read_recent, read_rows
from fairalloc.inputs.formats.headers import Cells
from fairalloc.inputs.impressions import ImpressionFilter
from fairalloc.inputs.limits import MAX_CATALOG_ROWS, MAX_ERASED, MAX_PRODUCTS
from fairalloc.inputs.matching import name_unknown, near_matches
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
from fairalloc.inputs.sources import Origin
from fairalloc.inputs.stats import ReadStats, total
from fairalloc.inputs.unused import warn_of_unused
from fairalloc.inputs.values.conventions import AmbiguousError
from fairalloc.inputs.values.times import DAY, date_of
from fairalloc.inputs.warnings import LIKELY, warnings_of
from fairalloc.inputs.window import TimeWindow
from fairalloc.settings.rules import PAIR_INPUTS, Does

_BY_CHOICE = ("erased", "not_in_only", "skipped")


@dataclass
class Reader:
    """Reads one input after another, keeping their stats, samples and caches.

    `net_sales` and `products` need no Spark if `open` gives a `Sample`, which is how ``init`` tries
    its guesses. Columns that score below `threshold` are not asked about.
    """

    open: Callable[[Request], Origin]
    excluded: list[str]
    threshold: float = LIKELY
    caches: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    samples: dict[str, Cells] = field(default_factory=dict)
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
        counted: Sequence[range] = (),
    ) -> tuple[Scan, ReadStats]:
        """Read a section. With `days`, skip a log's files and rows from before the window."""
        origin, found = self.open(replace(request, erased=self.erased)), None
        if days is not None and (found := read_recent(origin, row_filter, days, before, counted)):
            self.earlier[request.section] = None
        return self._noted(origin, found or read_rows(origin, row_filter))

    def _noted(self, origin: Origin, found: Scan) -> tuple[Scan, ReadStats]:
        """Keep the cache, the stats and the warnings of a section that was read."""
        request, name = origin.request, origin.request.section
        self.caches.callback(found.release)
        stats = self.stats[name] = total(found.file_stats)
        stats.warnings += warnings_of(request, stats, self.threshold)
        if name not in ("purchases", "erased") and request.source.kind != "log":
            sample = self.samples[name] = found.sample or origin.sample()
            stats.warnings += [f"{name}: {line}" for line in warn_of_unused(request, sample)]
        return found, stats

    def _cache(self, rows: Rows) -> Rows:
        if isinstance(rows, DataFrame):
            self.caches.callback(rows.persist().unpersist)
        return rows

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
        table = collect(found.rows)
        found.release()
        return table

    def read_erased(self, request: Request) -> None:
        """Read the ids that every later read leaves out."""
        ids = self._collect(request, StrictFilter(request.roles), MAX_ERASED)["reseller"]
        self.erased = ids.unique()
        self.stats["erased"].set_aside["duplicate"] = len(ids) - len(self.erased)

    def net_sales(
        self,
        request: Request,
        history_days: int | None,
        before: datetime.date | None,
        counted: Sequence[range] = (),
    ) -> "Sales":
        """Read the purchases, and subtract the returns of those in the window."""
        by_line = any(role.name == "line" for role in request.roles)
        row_filter = (LineFilter if by_line else PurchaseFilter)(self.excluded)
        found, stats = self._scan(request, row_filter, history_days, before, counted)
        _refuse_lost_quantities(found.file_stats)
        if by_line:
            marked = self._cache(mark_repeated_lines(found.rows))
            rows = drop_repeated_lines(marked, stats)
            found.release()
            found = replace(found, rows=rows, cached=marked)
        stats.set_aside["return"] = stats.returns
        window = TimeWindow.of(stats.days, history_days, before)
        if self.keep_earlier:
            self._note_earlier("purchases", found.rows.where(F.col("units") > 0), window)
        net = net_purchases(window.purchases(found.rows, stats), stats.returns)
        window.warn_of_strays(stats)
        stats.require_rows(request, _describe_dates(stats, window))
        if stats.returns:
            net = self._cache(net)
        sales = product_sales(net, stats)
        stats.require_rows(request)
        if stats.returns:
            found.release()
        # The other inputs may know a product that was excluded by name only by its id.
        self.excluded = [*self.excluded, *sorted(stats.excluded_ids.difference(sales.index))]
        if missed := near_matches(self.excluded, sales.index):
            stats.warnings.append(
                f"purchases.exclude_products misses {name_unknown(missed, sales.index)}."
            )
        return Sales(found.rows, net, sales, window, stats)

    def products(
        self, catalog: Request | None, sales: "Sales", sold_within_days: int | None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the products that can be listed, and all that are known."""
        if catalog:
            products, known = self.catalog(catalog, sales.products, sales.window)
        else:
            products = known = sold_products(sales.products, sales.stats)
        if sold_within_days:
            count, since = len(products), (sales.window.end - sold_within_days) * DAY
            products = still_sold(products, sales.products, since)
            sales.stats.adjusted["products_withdrawn"] = count - len(products)
        return products, known

    def catalog(
        self, request: Request, sold: pd.DataFrame, window: TimeWindow
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        found, stats = self._scan(request, CatalogFilter(request.roles, self.excluded))
        rows = current_rows(found.rows, found.file_stats, window)
        if isinstance(rows, DataFrame):  # only what counts, and fits, comes to the driver
            rows = rows.where(F.col("_withdraws").isNotNull())
            if stats.rows_used > MAX_PRODUCTS:
                check_product_count(rows.select("product_id").distinct().count(), "catalog")
            if stats.rows_used > MAX_CATALOG_ROWS and rows.count() > MAX_CATALOG_ROWS:
                raise InputError(
                    f"catalog.path has more than {MAX_CATALOG_ROWS:,} current rows, which is the "
                    "limit. Give it one row for each product."
                )
        products = catalog_products(collect(rows), sold, stats)
        found.release()
        hint = " Set catalog.columns.revenue." if stats.set_aside["no_revenue"] else ""
        stats.require_rows(request, hint)
        known = set(products[1]["product_id"])
        near = near_matches(sold.index.difference(list(known)), known)
        # Ids that differ only in case have a warning of their own.
        if missed := [one for one in near if one.lower() != near[one].lower()]:
            stats.warnings.append(
                f"catalog: it lacks these products of the log: {name_unknown(missed, known)}."
            )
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

    def impressions(self, request: Request, row_filter: ImpressionFilter) -> Scan | None:
        """Read only the filter's days. They may have no rows, and the folder no files."""
        self.stats[request.section] = ReadStats()
        try:
            origin = self.open(replace(request, erased=self.erased))
            found = read_rows(origin.since(row_filter.days.start), row_filter)
        except EmptyFolderError:
            return None
        except AmbiguousError:  # older files may settle it
            found = read_rows(origin, row_filter)
        return self._noted(origin, found)[0]

    def campaigns(self, request: Request) -> pd.DataFrame:
        """Return the rows of the campaigns as they stand."""
        return self._collect(request, CampaignFilter(request.roles), MAX_CATALOG_ROWS).to_pandas()

    def table(self, request: Request, excluded: list[str]) -> DataFrame:
        """Return the distinct rows, of which there may be none."""
        # A reseller stays restricted even if all that it is allowed is excluded.
        rule = PAIR_INPUTS.get(request.section)
        excluded = [] if rule and rule.does is Does.RESTRICTS else excluded
        found, stats = self._scan(request, TableFilter(request.roles, excluded))
        if stats.unreadable_share:
            stats.require_rows(request)
        rows = self._cache(found.rows.distinct())
        stats.set_aside["duplicate"] = stats.rows_used - rows.count()
        found.release()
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
        found.release()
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


@dataclass(frozen=True, eq=False)
class Sales:
    """A log's `rows`, the `net` purchases in its window, and `product_sales` of those."""

    rows: Rows
    net: Rows
    products: pd.DataFrame
    window: TimeWindow
    stats: ReadStats

    @property
    def unit(self) -> int | str:
        """What ``left`` counts in. Without quantities, a row's ``units`` are 1 or its total."""
        return PARTS_OF_A_UNIT if "quantity" in self.stats.columns else "units"

    def events(self, later: bool = False) -> DataFrame:
        """Return the purchases that are left in the window, or those `later` than it."""
        net, unit = self.net, F.col(self.unit) if isinstance(self.unit, str) else self.unit
        if later:
            rows = self.rows.where(F.col("time") >= self.window.end * DAY)
            net = net_purchases(rows, self.stats.returns)
        return _events(net.where(F.col("left") > 0), (F.col("left") / unit).alias("units"), "price")


def _day() -> Column:
    return F.floor(F.col("time") / DAY).cast("int")


def _events(rows: DataFrame, *further: Column | str) -> DataFrame:
    return rows.select("reseller_id", "product_id", _day().alias("day"), *further)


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
