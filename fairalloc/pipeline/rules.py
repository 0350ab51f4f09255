"""Put the business rules where the tasks read them: in the resellers' rows, and in the stock."""

from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import Broadcast
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.algorithms import check_takes
from fairalloc.allocation.arguments import category_codes
from fairalloc.allocation.matching import Matching
from fairalloc.errors import InputError
from fairalloc.expertise.events import product_numbers
from fairalloc.expertise.model import ProductModel
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.task import Stock
from fairalloc.settings.load import Settings

# A task holds a byte for each of a match column's values and each product.
_MAX_MATCH_CELLS = 250_000_000


def rules_in_force(settings: Settings) -> list[str]:
    """Return the settings that narrow which lists are allowed."""
    given = {
        "rules.match": settings.rules.match,
        "[blocked]": settings.blocked,
        "[pinned]": settings.pinned,
        "rules.max_per_category": settings.rules.max_per_category,
    }
    return [name for name, value in given.items() if value]


def check_algorithm(settings: Settings, name: str) -> None:
    """Raise `InputError` if the algorithm can't keep the rules."""
    check_takes(name, rules_in_force(settings), steady=False)


def stock_of(inputs: Inputs, model: ProductModel | None, settings: Settings) -> "Broadcast[Stock]":
    """Broadcast the products' side."""
    products, cap = inputs.products, settings.rules.max_per_category or 0
    columns = [_texts(products[name]) for name in match_columns(settings)]
    matching = Matching(columns, len(products))
    for name, naming in zip(settings.rules.match, matching.naming, strict=True):
        if len(naming) * len(products) > _MAX_MATCH_CELLS:
            raise InputError(
                f"rules.match: the catalogue's column {name!r} has {len(naming) - 1:,} values, but "
                f"with {len(products):,} products at most {_MAX_MATCH_CELLS // len(products):,} "
                "are taken. Match on a coarser column, such as a region for a postcode."
            )
    categories = category_codes(products["category"]) if cap else np.full(len(products), -1, "i4")
    ids = pa.array(products["product_id"], pa.string())
    revenue = products["revenue"].to_numpy(np.float64)
    stock = Stock(model, ids, revenue, matching, categories, min(cap, len(products)))
    return inputs.purchases.sparkSession.sparkContext.broadcast(stock)


def match_columns(settings: Settings) -> list[str]:
    """Return the names that the roster and the products give to the columns of ``rules.match``."""
    return [f"match_{k}" for k in range(len(settings.rules.match))]


def with_rules(resellers: DataFrame, inputs: Inputs, settings: Settings) -> DataFrame:
    """Add the columns ``match``, ``blocked``, ``pinned`` and ``active``, for the rules in force."""
    if names := match_columns(settings):
        resellers = beside(resellers, inputs.tables["resellers"].select("reseller_id", *names))
        resellers = resellers.withColumn("match", F.array(*names)).drop(*names)
    for name, pairs in ("blocked", inputs.blocked), ("pinned", inputs.pinned):
        if pairs is not None:
            numbered = pairs.join(product_numbers(inputs), "product_id", "inner")
            products = F.sort_array(F.collect_set(F.col("product").cast("int")))
            resellers = beside(resellers, numbered.groupBy("reseller_id").agg(products.alias(name)))
            resellers = resellers.withColumn(name, F.coalesce(name, F.array().cast("array<int>")))
    if (days := settings.rules.active_days) is not None:
        events = inputs.purchases.select("reseller_id", "day")
        if inputs.clicks is not None:
            events = events.union(inputs.clicks.select("reseller_id", "day"))
        recent = F.max("day") >= day_number(inputs.date) - days
        resellers = beside(resellers, events.groupBy("reseller_id").agg(recent.alias("active")))
        resellers = resellers.fillna({"active": True})  # newcomers
    return resellers


def beside(resellers: DataFrame, more: DataFrame) -> DataFrame:
    """Join on the executors: a broadcast would bring a row for each reseller to the driver."""
    return resellers.join(more.hint("merge"), "reseller_id", "left")


def _texts(column: Any) -> list[str | None]:
    return pa.array(column, pa.string(), from_pandas=True).to_pylist()
