"""Read a sample with the guessed settings, through the job's own parser, and say what came out."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.inputs.formats.headers import Cells, Reading
from fairalloc.inputs.parse import Parser
from fairalloc.inputs.profile import with_choices
from fairalloc.inputs.roles import Request, shorten
from fairalloc.inputs.row_filters import PARTS_OF_A_UNIT, RowFilter
from fairalloc.inputs.stats import ReadStats, by_file, total
from fairalloc.inputs.values.times import DAY, date_of
from fairalloc.onboarding.tables import Sample
from fairalloc.onboarding.values import cells_of
from fairalloc.text import counted

_ROWS_SHOWN, _PRODUCTS_SHOWN = 3, 5


def read_sample(sample: Sample, request: Request, kept: RowFilter) -> tuple[pa.Table, ReadStats]:
    """Return what a run would keep of a sample that is filled and joined, and the stats."""
    cells = {name: cells_of(sample.rows[name]) for name in sample.rows}
    ends = {name: pa.concat_arrays([one[:1000], one[-1000:]]) for name, one in cells.items()}
    files = {stats.path: stats for stats in sample.file_stats}
    lines = sample.places["_line"].to_numpy()

    def read(rows: np.ndarray, reading: Reading) -> Iterator[Cells]:
        first, names = files[reading.stats.path], list(cells)
        reading.stats.row_word, reading.lines = first.row_word, lines[rows]
        reading.stats.evidence.point_presumed = first.evidence.point_presumed
        yield {role: cells[names[at]].take(rows) for role, at in reading.locate(names).items()}

    by_path = sample.places.groupby("_path", observed=True).indices
    parts = [(path, partial(read, rows)) for path, rows in by_path.items()]
    table, file_stats = Parser(with_choices(request, ends), kept).parse_all(parts)
    lost = [
        ReadStats(one.path, one.set_aside.total(), one.set_aside, examples=one.examples)
        for one in sample.file_stats
    ]
    return table, total(by_file(file_stats + lost))


def net_sales(rows: pa.Table, stats: ReadStats) -> pd.DataFrame:
    """Do to parsed rows what `fairalloc.inputs.netting` does on Spark, and add their ``money``."""
    table = rows.to_pandas()
    if "line" in table:
        keys = table.assign(sign=table["units"] < 0).sort_values("file", kind="stable")
        repeated = keys.duplicated(["line", "sign"], keep="last") & keys["line"].notna()
        stats.set_aside["duplicate"] += int((repeated & (keys["units"] != 0)).sum())
        table = table[~repeated.sort_index()]
    table["pair"] = table.groupby(["reseller_id", "product_id"], sort=False).ngroup()
    back = table.sort_values(["time", "units", "price"], ascending=[False, True, True])
    balance = back.groupby("pair")["units"].cumsum()
    peak = (balance - back["units"]).groupby(back["pair"]).cummax().clip(0)
    left, bought = (balance - peak).clip(0).reindex(table.index), table["units"] > 0
    stats.set_aside["return"] += int((table["units"] < 0).sum())
    stats.set_aside["returned"] += int((bought & (left == 0)).sum())
    units = left / (PARTS_OF_A_UNIT if "quantity" in stats.columns else table["units"])
    return table.assign(units=units, money=units * table["price"])[bought & (left > 0)]


def describe(sales: pd.DataFrame, stats: ReadStats, whole: bool) -> list[str]:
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
    priced = sales["money"].notna().any()
    products = sales.groupby("product_id")
    top = (products["money"].sum() if priced else products.size()).nlargest(_PRODUCTS_SHOWN)
    names = products["name"].first().dropna()
    best = (f"{shorten(names.get(one, one))} ({amount:,.0f})" for one, amount in top.items())
    aside = (f"{n:,} {why.replace('_', ' ')}" for why, n in sorted((+stats.set_aside).items()))
    return [
        f"With these settings, {'the' if whole else 'a sample of the'} log reads as:",
        *("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in table),
        f"  {counted(len(sales), 'purchase')} of {counted(products.ngroups, 'product')} by "
        f"{counted(sales['reseller_id'].nunique(), 'reseller')}, from {days[0]} to {days[1]}, "
        + (f"worth {sales['money'].sum():,.2f} in all." if priced else "without prices."),
        f"  Top products, by {'money' if priced else 'purchases'}: {', '.join(best)}.",
        f"  Rows set aside: {', '.join(aside) or 'none'}.",
    ]
