"""Explain one product's exposure."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.analysis.explain.reseller import pair_columns
from fairalloc.analysis.explain.standing import (
    describe_arms,
    describe_floor,
    describe_limits,
    describe_price,
)
from fairalloc.analysis.market import Market, market_of
from fairalloc.analysis.words import frame_table, number, printable
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.runs.streams import merge_by_reseller, read_chunks
from fairalloc.runs.tables import entries_of
from fairalloc.settings.rules import Does
from fairalloc.text import counted


def describe_product(run: Run, name: str, top: int) -> Iterator[str]:
    """Yield paragraphs on a known product, with its `top` clusters and holders."""
    market, holders = market_of(run), entries_of(run, name)
    product = market.products[market.products["product_id"] == name].iloc[0]
    labels = [printable(text) for text in product[["name", "category"]].dropna()]
    place = (run.products["utility"] > product["utility"]).sum() + 1
    yield (
        f"Product {printable(name)}{' (' + ', '.join(labels) + ')' if labels else ''} "
        f"earns {number(product['revenue'])} a {'unit' if run.has_units else 'sale'}.\n"
        f"It is on {counted(len(holders), 'list')}, with {describe_limits(product)}.\n"
        f"Its expected revenue is {number(product['utility'])}, place {place:,} among the products."
    )
    floor = describe_floor(market, "product", name, product)
    if lines := [*_supply(product), *_holders(run, product, holders), *floor]:
        yield "\n".join(lines)
    yield "\n".join(_causes(market, product, holders))
    yield from describe_arms(run, "product", name)
    if len(holders):
        by_cluster = holders.select(["cluster_id", "favourite", "utility"]).to_pandas()
        by_cluster = by_cluster.groupby("cluster_id", as_index=False).agg(
            lists=("utility", "size"), favourites=("favourite", "sum"), utility=("utility", "sum")
        )
        clusters = by_cluster.nlargest(top, "lists")
        yield f"Clusters that list it most:\n{frame_table(clusters, *clusters)}"
        best = holders.sort_by([("utility", "descending")]).slice(0, top).to_pandas()
        best["favourite"] = best["favourite"].map({True: "yes", False: "no"})
        columns = "reseller_id", "cluster_id", "rank", *pair_columns(run), "favourite"
        yield f"Resellers who earn most from it:\n{frame_table(best, *columns)}"


def _supply(product: pd.Series) -> Iterator[str]:
    if "top_resellers" in product:
        yield (
            f"It would be on {counted(product['top_resellers'], 'top list')}, and earn "
            f"{number(product['top_utility'])} there."
        )
    if pd.notna(supplier := product.get("supplier")):
        yield f"Its supplier is {printable(supplier)}."
    if pd.notna(stock := product["stock"]):
        yield (
            f"Its stock is {number(stock)}, of which {number(product['expected_units'])} are "
            f"expected to sell.{' With more it would sell more.' * bool(product['short_of_stock'])}"
        )


def _holders(run: Run, product: pd.Series, holders: pa.Table) -> Iterator[str]:
    if counts := reach(run, product.name):
        closed = ", ".join(f"{n:,} {why}" for why, n in counts.items() if n and why != "open")
        yield (
            f"Its reach is {counts['open']:,} of {counted(sum(counts.values()), 'reseller')}"
            + (f"; the others: {closed}." if closed else ".")
        )
    if idle := len(holders) - product["exposure"]:
        yield f"Idle resellers hold {idle:,} of its lists, which count for no floor or ceiling."
    for mark, words in ("pinned", "pinned"), ("kept", "kept as one of the reseller's best"):
        if mark in holders.column_names and (count := int(holders[mark].to_numpy().sum())):
            yield f"It is {words} on {counted(count, 'list')}."
    if "placed" in holders.column_names:
        for name, count in Counter(
            holders.filter(holders["placed"])["campaign"].to_pylist()
        ).items():
            yield f"It was placed for the campaign {printable(name)} on {counted(count, 'list')}."
    if run.facts.base:
        new = int((holders["since"].to_numpy().astype(str) == str(run.facts.date)).sum())
        yield f"It is new on {counted(new, 'list')} since the base."


def _causes(market: Market, product: pd.Series, holders: pa.Table) -> Iterator[str]:
    favourites = int(holders["favourite"].to_numpy().sum())
    causes = {
        "for its floor": product["floor_binds"],
        "for its supplier's floor": product["supplier_floor_binds"],
        "for a campaign": "placed" in holders.column_names and holders["placed"].to_numpy().any(),
        "for the weights": market.weighs_evenness,
        "to keep them steady": market.min_gain,
    }
    why = ", or ".join(cause for cause, holds in causes.items() if holds)
    if others := len(holders) - favourites:
        yield (
            f"It is a favourite on {favourites:,} of its lists, and on the other {others:,} it is "
            f"there {why or 'in place of a favourite that has reached a limit'}."
        )
    elif favourites:
        yield "It is a favourite on every list that holds it."
    cost = describe_price(market, product["price"]) if product["price"] else "next to nothing"
    yield f"One more list in its floor would cost {cost}."
    if price := product["ceiling_price"]:
        yield f"One more under its ceiling would add {describe_price(market, price)}."


def reach(run: Run, product: int) -> dict[str, int]:
    """Count the resellers by the first thing that keeps them from counting for a product's floor.

    The rest are ``open``. It is empty if nothing in the run could keep anyone from it.
    """
    rules, counts = StoredRules(run), Counter[str]()
    if not (
        rules.closing
        or {"match", "max_products"} & set(rules.columns)
        or run.facts.rules.idle_resellers
        or run.facts.arms
    ):
        return {}
    for resellers, rows in merge_by_reseller(
        read_chunks(run, "resellers", ["reseller_id", "active", "products"], None),
        read_chunks(run, "model/resellers", ["reseller_id", *rules.columns], None),
    ):
        closed, products = {}, np.full(len(rows), product)
        for column, keys in enumerate(rules.keys(rows)):
            offered = rules.offered(column, keys, products)
            closed[f"in another {printable(rules.match[column])}"] = ~offered
        for rule in rules.closing:
            why = rule.reason if rule.does is Does.CLOSES else f"not {rule.name} it"
            closed[why] = rules.closes(rule, rows, np.arange(len(rows)), products)
        closed["without a list"] = resellers["products"].to_numpy() == 0
        closed["idle"] = ~resellers["active"].to_numpy()
        left = np.ones(len(rows), bool)
        for why, shut in (closed | {"open": left.copy()}).items():
            counts[why] += int((left & shut).sum())
            left &= ~shut
    return dict(counts)
