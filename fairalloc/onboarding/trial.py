"""Read a sample with the guessed settings, through the job's own reader, and say what came out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fairalloc.engine.rows import collect
from fairalloc.errors import InputError
from fairalloc.inputs.roles import Request, shorten
from fairalloc.inputs.sections import Reader, Sales
from fairalloc.inputs.sources import Sample
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.conventions import PROVISIONAL, AmbiguousError
from fairalloc.inputs.values.times import DAY, date_of
from fairalloc.inputs.warnings import POSSIBLE
from fairalloc.inputs.window import TimeWindow
from fairalloc.onboarding.tables import Table
from fairalloc.settings.inputs import Catalog, Purchases
from fairalloc.text import counted

_ROWS_SHOWN, _PRODUCTS_SHOWN = 3, 5
_Result = TypeVar("_Result")


@dataclass
class Trial:
    """Reads sections as a run would. What would stop the run goes to `refusals`.

    One open question must not hide the others, so it reads on with a provisional answer if it can.
    """

    excluded: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    assumed: dict[str, str] = field(default_factory=dict)
    stats: ReadStats = field(default_factory=ReadStats)

    def log(self, table: Table, section: dict[str, Any]) -> Sales | None:
        """Read the purchases."""
        request = Request.of("purchases", Purchases(**section))
        return self._read(table, request, lambda reader, one: reader.net_sales(one, None, None))

    def catalog(self, table: Table, section: dict[str, Any], sold: pd.DataFrame) -> pd.DataFrame:
        """Return the products that can be listed, given the log's `product_sales`."""
        request, now = Request.of("catalog", Catalog(**section)), TimeWindow(0, 0, open=True)
        found = self._read(table, request, lambda reader, one: reader.catalog(one, sold, now))
        return (
            found[0] if found else pd.DataFrame(columns=["product_id", "name", "category", "stock"])
        )

    def _read(
        self, table: Table, request: Request, read: Callable[[Reader, Request], _Result]
    ) -> _Result | None:
        reader = Reader(lambda one: Sample(one, table.files), self.excluded, POSSIBLE)
        try:
            return read(reader, request)
        except InputError as error:
            self.refusals += [str(error)] * (str(error) not in self.refusals)
            if not isinstance(error, AmbiguousError):
                return None
            answer = {error.setting: PROVISIONAL[error.setting]}
        finally:
            self.stats = reader.stats.get(request.section, ReadStats())
        self.assumed |= {request.setting(key): value for key, value in answer.items()}
        request = replace(request, source=request.source.model_copy(update=answer))
        return self._read(table, request, read)


def purchases_of(sales: Sales) -> pd.DataFrame:
    """Return the purchases that returns have left, in the order of their files."""
    rows = collect(sales.net).to_pandas().query("left > 0")
    unit = rows[sales.unit] if isinstance(sales.unit, str) else sales.unit
    return rows.assign(units=rows["left"] / unit)


def describe(sales: pd.DataFrame, names: pd.Series, stats: ReadStats) -> list[str]:
    """Show a few rows as read, the dates, the money and the top products."""
    rows = sales.iloc[np.unique(np.linspace(0, len(sales) - 1, _ROWS_SHOWN).astype(int))]
    table = [["reseller", "product", "time", "quantity", "unit price"]]
    for row in rows.itertuples():
        time = f"{pd.Timestamp(row.time, unit='s'):%Y-%m-%d %H:%M}"
        price = "none" if pd.isna(row.price) else f"{row.price:,.10g}"
        ids = (shorten(one)[1:-1] for one in (row.reseller_id, row.product_id))
        table.append([*ids, time, f"{row.units:,.10g}", price])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    days = [date_of(int(time) // DAY) for time in (sales["time"].min(), sales["time"].max())]
    money = sales["units"] * sales["price"]
    priced, products = money.notna().any(), money.groupby(sales["product_id"])
    top = (products.sum() if priced else products.size()).nlargest(_PRODUCTS_SHOWN)
    best = (f"{shorten(names.get(one, one))} ({amount:,.0f})" for one, amount in top.items())
    aside = (f"{n:,} {why.replace('_', ' ')}" for why, n in sorted((+stats.set_aside).items()))
    return [
        *("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in table),
        f"  {counted(len(sales), 'purchase')} of {counted(products.ngroups, 'product')} by "
        f"{counted(sales['reseller_id'].nunique(), 'reseller')}, from {days[0]} to {days[1]}, "
        + (f"worth {money.sum():,.2f} in all." if priced else "without prices."),
        f"  Top products, by {'money' if priced else 'purchases'}: {', '.join(best)}.",
        f"  Rows set aside: {', '.join(aside) or 'none'}.",
    ]
