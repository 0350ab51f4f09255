"""Read all of a run's inputs."""

import contextlib
import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from fairalloc.engine.threads import SparkThreads
from fairalloc.inputs.catalog import (
    delisted,
    sold_products,
    still_sold,
)
from fairalloc.inputs.reader import PAIR_TABLES, Reader
from fairalloc.inputs.roles import Request
from fairalloc.inputs.tally import Tally
from fairalloc.inputs.values.times import DAY, date_of
from fairalloc.settings.inputs import InputSettings, Source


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
    _reader: Reader = field(repr=False)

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
        names = [name for name in PAIR_TABLES if name in self.tables]

        def known(name: str) -> DataFrame:
            return self._reader.known_pairs(name, self.tables[name], resellers, self.products)

        with SparkThreads(self._reader.spark, len(PAIR_TABLES)) as pool:
            self.tables.update(zip(names, pool.map(known, names), strict=True))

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
    # Small tables mostly wait for Spark's planner, so they are read beside the logs.
    with contextlib.ExitStack() as caches, SparkThreads(spark, len(requests)) as pool:
        reader = Reader(spark, caches, settings.purchases.exclude_products, frames or {})
        pending = {
            name: pool.submit(reader.table, requests[name])
            for name in requests
            if name not in ("purchases", "catalog", "clicks")
        }
        bought, later, sales, window = reader.purchases(
            requests["purchases"], settings.purchases.history_days, before
        )
        tally = reader.tallies["purchases"]
        if settings.clicks:
            pending = {"clicks": pool.submit(reader.clicks, requests["clicks"], window), **pending}
        if settings.catalog:
            products, known = reader.catalog(requests["catalog"], sales, window)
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
        tables = {name: table.result() for name, table in pending.items()}
        reader.tallies = {name: reader.tallies[name] for name in requests}
        reader.caches = caches.pop_all()
    last_day = max(day for day in tally.days if day < window.end)
    return Inputs(
        purchases=bought,
        clicks=tables.pop("clicks", None),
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
