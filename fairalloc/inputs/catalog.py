"""Decide which products can be listed, and what each earns."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.engine.rows import Rows, by_group, column, without
from fairalloc.errors import InputError
from fairalloc.inputs.limits import MAX_PRODUCTS
from fairalloc.inputs.partitions import day_in_path
from fairalloc.inputs.roles import shorten
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.window import TimeWindow, today
from fairalloc.text import counted

_BOUNDS = ("min_resellers", "max_resellers")
# Of conflicting rows, each column takes the cautious value, whatever the rows' order. That is the
# lowest, but for these.
_MERGE = {"available": "all", "min_resellers": "max"}


def check_product_count(count: int, section: str) -> None:
    """Refuse more products than the limit."""
    if count > MAX_PRODUCTS:
        raise InputError(
            f"{section}.path has more than {MAX_PRODUCTS:,} products, which is the limit. "
            f"Check that {section}.columns.product names the product's id."
        )


def sold_products(sales: pd.DataFrame, stats: ReadStats) -> pd.DataFrame:
    """List the products that have a median ``price`` in `sales`, which is indexed by id."""
    priced = sales.dropna(subset="price")
    if priced.empty:
        raise InputError(
            "No product has a revenue, as the purchases give no prices. Set "
            "purchases.columns.unit_price or purchases.columns.line_total, or add a [catalog] "
            "with a revenue column."
        )
    stats.adjusted["products_without_price"] = len(sales) - len(priced)
    return _with_all_columns(
        priced[["price", "name"]].reset_index().rename(columns={"price": "revenue"})
    )


def current_rows(rows: Rows, file_stats: list[ReadStats], window: TimeWindow) -> Rows:
    """Keep each product's rows of the newest file up to the run's day.

    Only if no file is that early does a later one serve: the first.
    """
    days = {day_in_path(stats.path) or -1 for stats in file_stats if stats.rows_read}
    if len(days) > 1:
        last = max(today() if window.open else window.end, min(days))
        rows = by_group(rows.filter(column(rows, "_day") <= last), ["_key"], _newest, {})
    return without(rows, "_day")


def _newest(rows: pa.Table) -> pa.Table:
    days = rows.select(["_key", "_day"]).to_pandas()
    return rows.filter((days["_day"] == days.groupby("_key")["_day"].transform("max")).to_numpy())


def catalog_products(
    rows: pa.Table, sales: pd.DataFrame, stats: ReadStats
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Apply the catalogue's rules to its readable `rows`, counting their effects in `stats`.

    Return the products that can be listed, and all that it names. One without revenue or name
    falls back on its ``price`` or ``name`` in `sales`.
    """
    rows = rows.filter(rows["_withdraws"].is_valid())
    rows = _inherit(rows) if "parent" in rows.column_names else rows
    withdrawn = rows.filter(rows["_withdraws"])["product_id"].to_pylist()
    rows = without(rows.filter(pc.invert(rows["_withdraws"])), "_withdraws", "_key", "parent")
    stats.set_aside["superseded"] = stats.rows_used - len(rows)
    _refuse_bad_numbers(rows, stats)
    if count := stats.set_aside["unreadable_flag"]:
        stats.warnings.append(
            f"catalog: availability can't be read in {count:,} of the rows, so their products are "
            "not listed. Write yes or no."
        )
    distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
    tags = [name for name in rows.column_names if name.startswith("match_")]
    merge = {name: _MERGE.get(name, "min") for name in rows.column_names if name != "product_id"}
    merge |= dict.fromkeys(tags, "distinct")
    merged = distinct.group_by("product_id", use_threads=False).aggregate(list(merge.items()))
    check_product_count(len(merged), "catalog")
    stats.set_aside["duplicate"] += len(rows) - len(distinct)
    further = "other_location" if "location" in merge else "conflicting"
    stats.set_aside[further] += len(distinct) - len(merged)

    known = merged.to_pandas().rename(columns={f"{c}_{how}": c for c, how in merge.items()})
    for name in tags:
        known[name] = ["|".join(sorted({*"|".join(t).split("|")})) or None for t in known[name]]
    logged = known["product_id"].map(sales["name"])
    known["name"] = known["name"].where(known["name"].notna(), logged)
    unavailable = known["available"].eq(False) | known["product_id"].isin(withdrawn)
    stats.set_aside["unavailable"] += int(unavailable.sum())
    products = known[~unavailable].drop(columns="location", errors="ignore")
    active = distinct.filter(distinct["available"])["product_id"].to_pylist()
    _warn(
        stats,
        "withdrawn_by_another_row",
        known["product_id"][unavailable & known["product_id"].isin(active)],
        "available in one row but not in another, and so not listed. If those rows are old copies, "
        "leave them out with catalog.skip",
    )
    if "stock" in products:
        products = products.assign(stock=_stock(distinct, products["product_id"], stats))

    revenue = products["revenue"].fillna(products["product_id"].map(sales["price"]).astype(float))
    from_log = revenue.notna() & products["revenue"].isna()
    stats.adjusted["revenue_from_median_price"] += int(from_log.sum())
    stats.set_aside["no_revenue"] += int(revenue.isna().sum())
    return _with_all_columns(products.assign(revenue=revenue)[revenue.notna()]), known


def _inherit(rows: pa.Table) -> pa.Table:
    """Fill a variant's blanks from its parent's row. A hidden parent hides its variants."""
    own = ("product_id", "parent", "stock", "location", "_withdraws", "_key", *_BOUNDS)
    merge = [(name, _MERGE.get(name, "min")) for name in rows.column_names if name not in own]
    parents = rows.group_by("_key").aggregate(merge)
    # WooCommerce writes a parent's id as id:123.
    handles = pc.replace_substring_regex(rows["parent"], "^id:", "")
    parents = parents.take(pc.index_in(handles, parents["_key"]))
    for name, how in merge:
        join = pc.and_kleene if name == "available" else pc.coalesce
        cells = pc.coalesce(join(rows[name], parents[f"{name}_{how}"]), rows[name])
        rows = rows.set_column(rows.column_names.index(name), name, cells)
    return rows.filter(rows["product_id"].is_valid())


def _stock(rows: pa.Table, products: pd.Series, stats: ReadStats) -> pd.Series:
    """Return the stock of `products`: at each location the lowest, but at least 0, summed."""
    keys = [name for name in ("product_id", "location") if name in rows.column_names]
    ends = rows.group_by(keys).aggregate([("stock", "min"), ("stock", "max")]).to_pandas()
    ends = ends[ends["product_id"].isin(products)].set_index("product_id")
    low, high = ends["stock_min"], ends["stock_max"]
    _warn(stats, "oversold", low.index[low < 0], "oversold. A negative stock is read as 0")
    mend = "Set catalog.columns.location to add them up"
    several = low.index[low.clip(0) < high]
    _warn(stats, "several_stocks", several, f"given several stocks. The lowest counts. {mend}")
    if examples := stats.examples.get("stock_in_words"):
        stats.warnings.append(
            f"catalog: words for the stock are read as 0, as in {examples[0]}. Leave the cell "
            "blank for unlimited stock."
        )
    return products.map(low.clip(0).groupby(level=0).sum(min_count=1))


def _warn(stats: ReadStats, reason: str, products: Iterable[str], what: str) -> None:
    if ids := sorted(set(products)):
        stats.adjusted[reason] = len(ids)
        shown = ", ".join(map(shorten, ids[:5])) + ", ..." * (len(ids) > 5)
        which = f"{counted(len(ids), 'product')} ({shown}) {'are' if ids[1:] else 'is'}"
        stats.warnings.append(f"catalog: {which} {what}.")


def still_sold(products: pd.DataFrame, sales: pd.DataFrame, since: int) -> pd.DataFrame:
    """Drop the products whose ``last`` sale is before the time `since`. Unsold ones are new."""
    kept = products[~(products["product_id"].map(sales["last"]) < since)]
    if kept.empty:
        raise InputError("No product was sold within rules.sold_within_days. Raise it.")
    return kept.reset_index(drop=True)


def delisted(products: pd.DataFrame, known: pd.DataFrame, sales: pd.DataFrame) -> pd.DataFrame:
    """Describe the products in `sales` that are not among `products`, by what is `known`."""
    ids = sales.index.difference(products["product_id"]).rename("product_id")
    columns = ["name", "category", "revenue", "supplier"]
    gone = known.set_index("product_id").reindex(index=ids, columns=columns).astype(object)
    gone["name"] = gone["name"].where(gone["name"].notna(), sales["name"].reindex(ids))
    return gone.where(gone.notna(), None).sort_index().reset_index()


def _refuse_bad_numbers(rows: pa.Table, stats: ReadStats) -> None:
    for role in ("revenue", *_BOUNDS, "stock"):
        if role not in rows.column_names:
            continue
        given = rows.filter(pc.is_valid(rows[role]))
        values = given[role].to_numpy()
        if role == "revenue":
            bad = ~np.isfinite(values) | (values < 0)
            wanted = "finite and not negative, or blank to use the median price"
        elif role == "stock":
            bad, wanted = np.isnan(values), "a number, or blank for unlimited stock"
        else:
            bad = (values < 0) | (np.floor(values) < values)
            bad |= np.isinf(values) & (role == "min_resellers")
            wanted = "a whole number of at least 0, or blank"
        if bad.any():
            first = given.filter(bad).sort_by("product_id").slice(0, 1).to_pylist()[0]
            others = f" ({bad.sum() - 1:,} more rows are like it)" if bad.sum() > 1 else ""
            value = "NaN" if np.isnan(first[role]) else f"{first[role]:g}"
            raise InputError(
                f"catalog.path: product {shorten(first['product_id'])} has a {role} of {value} in "
                f"column {shorten(stats.columns.get(role, role))}{others}. It must be {wanted}."
            )


def _with_all_columns(products: pd.DataFrame) -> pd.DataFrame:
    usual = ["product_id", "revenue", "name", "category", *_BOUNDS, "supplier", "stock"]
    further = [name for name in products if name not in (*usual, "available")]
    products = products.reindex(columns=usual + further)
    for text in ("product_id", "name", "category", "supplier", *further):
        products[text] = products[text].astype(object).where(products[text].notna(), None)
    for bound in _BOUNDS:
        counts = products[bound].astype(float).replace(np.inf, np.nan)
        products[bound] = counts.clip(upper=np.iinfo(np.int32).max).astype("Int64")
    products["revenue"] = products["revenue"].astype(float)
    products["stock"] = products["stock"].astype(float).replace(np.inf, np.nan)
    return products.sort_values("product_id", ignore_index=True)
