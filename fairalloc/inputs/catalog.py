"""Decide which products can be listed, and what each earns. Free of Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.limits import MAX_PRODUCTS
from fairalloc.inputs.roles import shorten
from fairalloc.inputs.tally import Tally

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


def sold_products(prices: pd.Series) -> pd.DataFrame:
    """List the products that have a median price, given by id."""
    prices = prices.dropna()
    return _finish(pd.DataFrame({"product_id": prices.index, "revenue": prices.to_numpy()}))


def catalog_products(rows: pa.Table, prices: pd.Series, tally: Tally) -> pd.DataFrame:
    """Apply the catalogue's rules to its readable `rows`, counting their effects in `tally`.

    A product without revenue falls back on its median price in `prices`.
    """
    _refuse_bad_numbers(rows, tally)
    distinct = rows.group_by(rows.column_names, use_threads=False).aggregate([])
    merge = {name: _MERGE.get(name, "min") for name in rows.column_names if name != "product_id"}
    merged = distinct.group_by("product_id", use_threads=False).aggregate(list(merge.items()))
    check_product_count(len(merged), "catalog")
    tally.set_aside["duplicate"] += len(rows) - len(distinct)
    tally.set_aside["conflicting"] += len(distinct) - len(merged)

    products = merged.to_pandas().rename(columns={f"{c}_{how}": c for c, how in merge.items()})
    unavailable = products["available"].eq(False)
    tally.set_aside["unavailable"] += int(unavailable.sum())
    products = products[~unavailable]

    revenue = products["revenue"].fillna(products["product_id"].map(prices).astype(float))
    tally.adjusted["revenue_from_median_price"] += int(
        revenue.count() - products["revenue"].count()
    )
    tally.set_aside["no_revenue"] += int(revenue.isna().sum())
    return _finish(products.assign(revenue=revenue)[revenue.notna()])


def _refuse_bad_numbers(rows: pa.Table, tally: Tally) -> None:
    for role in ("revenue", *_BOUNDS):
        given = rows.filter(pc.is_valid(rows[role]))
        values = given[role].to_numpy()
        if role == "revenue":
            bad = ~np.isfinite(values) | (values < 0)
            wanted = "finite and not negative, or blank to use the median price"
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
                f"column {shorten(tally.columns.get(role, role))}{others}. It must be {wanted}."
            )


def _finish(products: pd.DataFrame) -> pd.DataFrame:
    usual = ["product_id", "revenue", "name", "category", *_BOUNDS]
    further = [name for name in products if name not in (*usual, "available")]
    products = products.reindex(columns=usual + further)
    for text in ("product_id", "name", "category", *further):
        products[text] = products[text].astype(object).where(products[text].notna(), None)
    for bound in _BOUNDS:
        counts = products[bound].astype(float).replace(np.inf, np.nan)
        products[bound] = counts.clip(upper=np.iinfo(np.int32).max).astype("Int64")
    products["revenue"] = products["revenue"].astype(float)
    return products.sort_values("product_id", ignore_index=True)
