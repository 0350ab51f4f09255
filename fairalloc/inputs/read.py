"""Read all of a run's inputs."""

import contextlib
import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from fairalloc.engine.arrow import from_arrow
from fairalloc.engine.threads import SparkThreads
from fairalloc.inputs.bounds import supplier_bounds
from fairalloc.inputs.campaigns import checked_campaigns
from fairalloc.inputs.catalog import delisted
from fairalloc.inputs.erasure import Redactor
from fairalloc.inputs.impressions import ImpressionFilter, Impressions, impressions_of
from fairalloc.inputs.matching import id_frame, known_pairs, misspelled, warn_of_cases
from fairalloc.inputs.roles import Request, Role
from fairalloc.inputs.sections import Reader, Sales
from fairalloc.inputs.sources import Origin, open_frame, open_origin
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.unused import warn_of_key
from fairalloc.inputs.values.times import date_of
from fairalloc.inputs.warnings import column_values, new_values
from fairalloc.settings.inputs import InputSettings, Source
from fairalloc.settings.rules import PAIR_INPUTS, RuleSettings
from fairalloc.text import counted

# Any other section is a plain table, so declaring it in the settings is enough to read it.
_OWN_READERS = {"purchases", "clicks", "impressions", "resellers", "catalog"}
_OWN_READERS |= {"suppliers", "campaigns", "erased"}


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
        for each, with a column ``match_<k>`` for each entry of ``rules.match``. If its columns
        name either list length, it has both ``min_products`` and ``max_products``.
    products
        ``product_id``, ``revenue``, ``name``, ``category``, ``min_resellers``, ``max_resellers``,
        ``supplier``, ``stock`` (NaN is unlimited), each ``match_<k>``, and ``group_<k>`` for each
        key of ``rules.max_per``, sorted by id.
    suppliers
        ``supplier``, ``min_entries`` and ``max_entries``, for the contracts of those who have a
        product in `products`. None without ``[suppliers]``.
    campaigns
        ``campaign``, ``supplier``, ``product``, ``start`` and ``end`` (days, both included),
        ``entries``, ``views``, ``max_rank`` and a phrase for its ``row``. None without the section.
    delisted
        ``product_id``, ``name``, ``category``, ``revenue`` and ``supplier`` of those bought that
        are not in `products`.
    supplier_of
        By id, the supplier or None of every product in the catalogue or the window, listed or not.
    date
        All events in `purchases` and `clicks` are before this day.
    last_day
        The day of the last usable purchase, even if that was returned.
    broken_days
        The share of unreadable rows in the logs' last days, by a phrase that names log and day.
    frames
        By section, the rows that the caller gave as a DataFrame.
    """

    purchases: DataFrame
    clicks: DataFrame | None
    tables: dict[str, DataFrame]
    products: pd.DataFrame
    suppliers: pd.DataFrame | None
    campaigns: pd.DataFrame | None
    delisted: pd.DataFrame
    supplier_of: pd.Series
    date: datetime.date
    last_day: datetime.date
    broken_days: dict[str, float]
    frames: Mapping[str, DataFrame]
    _sales: Sales = field(repr=False)
    _reader: Reader = field(repr=False)
    _requests: dict[str, Request] = field(repr=False)

    def without_erased(self, rows: DataFrame) -> DataFrame:
        """Drop the erased resellers from another table that has a ``reseller_id``."""
        if self._reader.erased is None:
            return rows
        ids = id_frame(rows, "reseller_id", self._reader.erased)
        return rows.join(ids, "reseller_id", "left_anti")

    def impressions(self, since: int, resellers: DataFrame) -> Impressions:
        """Read what ``[impressions]`` showed to `resellers`, from the day `since` up to `date`."""
        listable, reader = pd.Index(self.products["product_id"]), self._reader
        ids, days = (
            listable.append(self.supplier_of.index.difference(listable)),
            range(since, self._sales.window.end),
        )
        kept = ImpressionFilter(days, pa.array(ids, pa.string()), len(listable), reader.excluded)
        found = reader.impressions(self._requests["impressions"], kept)
        rows = (
            found.rows if found else from_arrow(resellers.sparkSession, kept.summed.empty_table())
        )
        shown = impressions_of(rows, resellers, ids, reader.stats["impressions"])
        reader.caches.callback(shown.by_reseller.unpersist)
        if found:
            found.release()
        return replace(shown, by_reseller=shown.by_reseller.drop("views"))

    @cached_property
    def redactor(self) -> Redactor:
        """Masks the erased ids in text and settings that are to be stored."""
        return Redactor(() if self._reader.erased is None else self._reader.erased.to_pylist())

    @property
    def earlier_events(self) -> DataFrame | None:
        """``reseller_id`` and ``day`` of each reseller's last event before the window, in each log.

        It is None unless both ``history_days`` and ``rules.active_days`` are set, and it lacks the
        logs in `partly_read`.
        """
        known = [last for last in self._reader.earlier.values() if last is not None]
        return reduce(DataFrame.union, known) if known else None

    @property
    def sold_products(self) -> pd.Index:
        """The ids of the products with a purchase in the window."""
        return self._sales.products.index

    @property
    def daily_purchases(self) -> Mapping[int, int]:
        """The rows of purchases on each day that was read, in the window or not, before returns."""
        return self._sales.stats.days

    @property
    def partly_read(self) -> list[str]:
        """The logs whose files or rows from before the window were skipped."""
        return [name for name, last in self._reader.earlier.items() if last is None]

    @property
    def counts(self) -> dict[str, dict[str, Any]]:
        """For each input: ``rows_read``, ``rows_used``, ``set_aside`` and ``adjusted``."""
        return {name: stats.counts() for name, stats in self._reader.stats.items()}

    @property
    def warnings(self) -> list[str]:
        """A sentence on each thing in the inputs that may make the run wrong."""
        lines = (line for stats in self._reader.stats.values() for line in stats.warnings)
        return list(map(self.redactor.text, lines))

    @property
    def column_values(self) -> dict[str, dict[str, list[str]]]:
        """By section and column, the values that could choose rows. The manifest keeps them."""
        return {
            name: {column: self.redactor.values(values) for column, values in columns.items()}
            for name, stats in self._reader.stats.items()
            if (columns := column_values(self._requests[name], stats))
        }

    def new_values(self, before: Mapping[str, Mapping[str, list[str]]]) -> list[str]:
        """Warn of the values that are new since the run whose `column_values` were `before`."""
        return [
            self.redactor.text(line)
            for name, stats in self._reader.stats.items()
            for line in new_values(self._requests[name], stats, before.get(name, {}))
        ]

    @property
    def unreadable_rows(self) -> list[str]:
        """Sentences that show the first few unreadable rows of each input."""
        lines = (line for s in self._reader.stats.values() for line in s.describe_unreadable())
        return list(map(self.redactor.text, lines))

    @property
    def unreadable_share(self) -> float:
        """The highest share, over the inputs that the lists can't do without, of bad rows."""
        stats = self._reader.stats
        return max(stats[name].unreadable_share for name in stats if name != "impressions")

    def keep_pairs_of(self, resellers: DataFrame) -> None:
        """Drop and count the pairs that name an unknown product, or none of `resellers`."""
        names, reader = [name for name in PAIR_INPUTS if name in self.tables], self._reader

        def known(name: str) -> DataFrame:
            pairs, products = self.tables[name], self.products["product_id"]
            kept = known_pairs(name, pairs, resellers, products, reader.stats[name])
            reader.caches.callback(kept.unpersist)
            pairs.unpersist()
            return kept

        with SparkThreads(resellers.sparkSession, len(PAIR_INPUTS)) as pool:
            self.tables.update(zip(names, pool.map(known, names), strict=True))
        if reader.erased is not None:
            erased = id_frame(resellers, "reseller_id", reader.erased)
            if count := misspelled(resellers.select("reseller_id"), "reseller_id", erased).count():
                reader.stats["erased"].warnings.append(
                    f"erased: {counted(count, 'reseller')} whose id differs from an erased one "
                    "only in case, punctuation or leading zeros will get lists. Add that spelling."
                )

    @property
    def later(self) -> DataFrame:
        """Like `purchases`, on or after `date`. Nothing is planned or read until it is used."""
        return self._sales.events(later=True)

    def release(self) -> None:
        """Free Spark's caches. The frames still work, by reading the files again."""
        self._reader.caches.close()


def read_inputs(
    spark: SparkSession,
    settings: InputSettings,
    before: datetime.date | None = None,
    frames: Mapping[str, DataFrame] | None = None,
    counted: Sequence[range] = (),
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
    counted
        Days, counted from the run's date, that `Inputs.daily_purchases` must hold whatever
        ``history_days`` says.

    Raises
    ------
    InputError
        If a file or column is missing, a file is ambiguous or beyond a limit, or no purchase or
        product is usable.
    """
    rules, requests, given = settings.rules, _requests(settings), frames or {}
    # Each table is opened at once, and once, so that all its sections read one snapshot.
    named = {one.source.table: one for name, one in requests.items() if name not in given}
    opened = {table: open_frame(spark, request) for table, request in named.items() if table}

    def origin(request: Request) -> Origin:
        frame = given.get(request.section, opened.get(request.source.table or ""))
        return open_origin(spark, request, frame)

    # Small tables mostly wait for Spark's planner, so they are read beside the logs.
    with contextlib.ExitStack() as caches, SparkThreads(spark, len(requests)) as pool:
        reader = Reader(
            origin,
            settings.purchases.exclude_products,
            caches=caches,
            keep_earlier=bool(rules.active_days and settings.purchases.history_days),
        )
        if settings.erased:
            reader.read_erased(requests["erased"])
        pending = {
            name: pool.submit(reader.table, request, reader.excluded)
            for name, request in requests.items()
            if name not in _OWN_READERS
        }
        if settings.resellers:
            pending["resellers"] = pool.submit(reader.roster, requests["resellers"])
        contracts = settings.suppliers and pool.submit(reader.suppliers, requests["suppliers"])
        sales = reader.net_sales(
            requests["purchases"], settings.purchases.history_days, before, counted
        )
        bought, window, stats = sales.events(), sales.window, sales.stats
        if settings.clicks:
            pending = {"clicks": pool.submit(reader.clicks, requests["clicks"], window), **pending}
        products, known = reader.products(requests.get("catalog"), sales, rules.sold_within_days)
        products = _with_groups(products, rules, stats)
        suppliers = None
        if contracts:
            rows = contracts.result()
            suppliers = supplier_bounds(rows, products, known, reader.stats["suppliers"])
        tables = {name: table.result() for name, table in pending.items()}
        ids = sales.products.index.union(known["product_id"])
        makers = known.set_index("product_id").reindex(index=ids, columns=["supplier"])["supplier"]
        supplier_of, campaigns = makers.astype(object).where(makers.notna(), None), None
        if settings.campaigns:
            rows = reader.campaigns(requests["campaigns"])
            offered = {"supplier": set(makers.dropna()), "product": set(ids)}
            campaigns = checked_campaigns(rows, settings, offered, reader.stats["campaigns"])
        stats.warnings += warn_of_cases(reader.stats, [bought, *tables.values()], supplier_of)
        _warn_of_keys(reader, requests, sales, known)
        reader.stats = {name: reader.stats[name] for name in requests if name in reader.stats}
        reader.caches = caches.pop_all()
    last_day = max(day for day in stats.days if day < window.end)
    return Inputs(
        purchases=bought,
        clicks=tables.pop("clicks", None),
        tables=tables,
        products=products,
        suppliers=suppliers,
        campaigns=campaigns,
        delisted=delisted(products, known, sales.products),
        supplier_of=supplier_of,
        date=date_of(window.end),
        last_day=date_of(last_day),
        broken_days={
            f"{name} {when}": share
            for name, found in reader.stats.items()
            if name in ("purchases", "clicks")
            for when, share in window.broken_days(found, last_day).items()
        },
        frames=given,
        _sales=sales,
        _reader=reader,
        _requests=requests,
    )


def _requests(settings: InputSettings) -> dict[str, Request]:
    """Return what to read of each section that is set: its own columns, and those of the rules."""
    rules = settings.rules
    requests = {
        name: Request.of(name, source, rules.match if name in ("resellers", "catalog") else ())
        for name in InputSettings.model_fields
        if isinstance(source := getattr(settings, name), Source)
    }
    if catalog := requests.get("catalog"):
        own = {role.name for role in catalog.roles} & {"supplier", "category"}
        groups = (
            Role(f"group_{k}", "code", column, optional=True, setting="rules.max_per")
            for k, column in enumerate(rules.max_per)
            if column not in own
        )
        requests["catalog"] = replace(catalog, roles=(*catalog.roles, *groups))
    return requests


def _with_groups(products: pd.DataFrame, rules: RuleSettings, stats: ReadStats) -> pd.DataFrame:
    """Copy the supplier and the category into their ``group_<k>``, and warn of an empty cap."""
    for k, column in enumerate(rules.max_per):
        if f"group_{k}" not in products:
            products = products.assign(**{f"group_{k}": products[column]})
        if products[f"group_{k}"].isna().all():
            stats.warnings.append(
                f"rules.max_per caps nothing by {column!r}, as no product has a value for it."
            )
    if rules.max_per_category and products["category"].isna().all():
        stats.warnings.append(
            "rules.max_per_category caps nothing, as no product has a category. Give a "
            "[catalog] with catalog.columns.category."
        )
    return products


def _warn_of_keys(
    reader: Reader, requests: Mapping[str, Request], sales: Sales, catalog: pd.DataFrame
) -> None:
    """Warn of each table in which another column holds the ids of the log, or the suppliers."""

    def buyers(ids: set[str]) -> set[str]:
        found = sales.net.join(id_frame(sales.net, "reseller_id", list(ids)), "reseller_id")
        return {row[0] for row in found.select("reseller_id").distinct().collect()}

    known: dict[str, Callable[[set[str]], set[str]]] = {
        "reseller": buyers,
        "product": lambda ids: ids.intersection(sales.products.index),
        "supplier": lambda ids: ids.intersection(catalog.get("supplier", ())),
    }
    for name, sample in reader.samples.items():
        for role in (r.name for r in requests[name].roles if r.kind == "id" and r.name in known):
            lines = warn_of_key(requests[name], sample, role, known[role])
            reader.stats[name].warnings += [f"{name}: {line}" for line in lines]
