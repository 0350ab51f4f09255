"""Explain one product's exposure."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.analysis import totals
from fairalloc.analysis.explain.reseller import pair_columns
from fairalloc.analysis.suppliers import supplier_table
from fairalloc.analysis.words import frame_table, number, printable
from fairalloc.runs.arms import stored_arms
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.runs.streams import merge_by_reseller, read_chunks
from fairalloc.runs.tables import entries_of
from fairalloc.settings.rules import Does
from fairalloc.text import counted


def describe_product(run: Run, name: str, top: int) -> Iterator[str]:
    """Yield paragraphs on a known product, with its `top` clusters and holders."""
    row = run.products[run.products["product_id"] == name]
    product, holders = row.iloc[0], entries_of(run, name)
    labels = [printable(text) for text in product[["name", "category"]].dropna()]
    place = (run.products["utility"] > product["utility"]).sum() + 1
    yield (
        f"Product {printable(name)}{' (' + ', '.join(labels) + ')' if labels else ''} "
        f"earns {number(product['revenue'])} a {'unit' if run.has_units else 'sale'}.\n"
        f"It is on {counted(len(holders), 'list')}, with "
        f"{describe_limits(product['min_resellers'], product['max_resellers'])}.\n"
        f"Its expected revenue is {number(product['utility'])}, place {place:,} among the products."
    )
    if lines := [*_supply(row), *_standing(run, row, holders)]:
        yield "\n".join(lines)
    yield "\n".join(_causes(run, row, holders))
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


def describe_limits(floor: float, ceiling: float | None) -> str:
    """Put a floor and a ceiling into words."""
    most = "no ceiling" if pd.isna(ceiling) else f"a ceiling of {ceiling:,.0f}"
    return f"a floor of {floor:,.0f} and {most}"


def describe_arms(run: Run, side: str, name: str) -> Iterator[str]:
    """Yield a paragraph on each arm's share of a product or supplier, if there are arms."""
    if stored_arms(run.manifest):
        stored, shown = ("resellers", "lists") if side == "product" else ("entries", "entries")
        rows = run.read(f"arms/{side}s").to_pandas()
        own = rows[rows[f"{side}_id"] == name].rename(
            columns={stored: shown, f"min_{stored}": "floor", f"max_{stored}": "ceiling"}
        )
        table = frame_table(own, "arm", shown, "floor", "ceiling", "utility")
        yield f"Each arm of the experiment has its share, and the costs are the control's:\n{table}"


def describe_turn(row: pd.Series, floor: int) -> Iterator[str]:
    """Yield a line on a product's or a supplier's turns, if the run keeps them."""
    if pd.notna(row.get("owed")):
        yield (
            f"Its floor before rounding is {number(row['unrounded_floor'])}, and it has "
            f"{'a' if floor > row['unrounded_floor'] else 'no'} turn in this run. It was owed "
            f"{row['owed_before']:.2f} of a place, and is now owed {row['owed']:.2f}."
        )


def _supply(row: pd.DataFrame) -> Iterator[str]:
    product = row.iloc[0]
    if "top_resellers" in product:
        yield (
            f"It would be on {counted(product['top_resellers'], 'top list')}, and earn "
            f"{number(product['top_utility'])} there."
        )
    if pd.notna(supplier := product.get("supplier")):
        yield f"Its supplier is {printable(supplier)}."
    if pd.notna(stock := product.get("stock")):
        limited = totals.limited_by_stock(row).iloc[0]
        yield (
            f"Its stock is {number(stock)}, of which {number(product['expected_units'])} are "
            f"expected to sell.{' With more it would be on more lists.' * bool(limited)}"
        )
    if totals.column(row, "derived_floor").iloc[0] > product["min_resellers"]:
        yield (
            f"Its derived floor of {product['derived_floor']:,.0f} gave way to a ceiling, a rule "
            "or its stock."
        )


def _standing(run: Run, row: pd.DataFrame, holders: pa.Table) -> Iterator[str]:
    product, manifest = row.iloc[0], run.manifest
    if counts := reach(run, int(row.index[0])):
        closed = ", ".join(f"{n:,} {why}" for why, n in counts.items() if n and why != "open")
        yield (
            f"Its reach is {counts['open']:,} of {counted(sum(counts.values()), 'reseller')}"
            + (f"; the others: {closed}." if closed else ".")
        )
    if idle := len(holders) - product.get("active_resellers", len(holders)):
        yield f"Idle resellers hold {idle:,} of its lists, which count for no floor or ceiling."
    for mark, words in ("pinned", "pinned"), ("kept", "kept as one of the reseller's best"):
        if mark in holders.column_names and (count := int(holders[mark].to_numpy().sum())):
            yield f"It is {words} on {counted(count, 'list')}."
    if manifest.get("base"):
        new = int((holders["since"].to_numpy().astype(str) == manifest["date"]).sum())
        yield f"It is new on {counted(new, 'list')} since the base."
    yield from describe_turn(product, product["min_resellers"])


def _causes(run: Run, row: pd.DataFrame, holders: pa.Table) -> Iterator[str]:
    product, settings = row.iloc[0], run.manifest["settings"]
    favourites, weights = int(holders["favourite"].to_numpy().sum()), settings.get("objective", {})
    causes = {
        "for its floor": totals.floor_binds(row).iloc[0],
        "for its supplier's floor": totals.supplier_floor_binds(row, supplier_table(run)).iloc[0],
        "for the weights": weights.get("product_weight") or weights.get("supplier_weight"),
        "to keep them steady": totals.min_gain_in_force(run.manifest, settings),
    }
    why = ", or ".join(cause for cause, holds in causes.items() if holds)
    if others := len(holders) - favourites:
        yield (
            f"It is a favourite on {favourites:,} of its lists, and on the other {others:,} it is "
            f"there {why or 'in place of a favourite that has reached a limit'}."
        )
    elif favourites:
        yield "It is a favourite on every list that holds it."
    yield (
        f"One more list in its floor would cost about {number(product['price'])} in the sum of "
        f"log utilities, or {number(product['welfare_cost'])} in Nash welfare."
    )
    if product["ceiling_price"] > 0:
        yield f"One more under its ceiling would add about {number(product['ceiling_price'])}."


def reach(run: Run, product: int) -> dict[str, int]:
    """Count the resellers by the first thing that keeps them from counting for a product's floor.

    The rest are ``open``. It is empty if nothing in the run could keep anyone from it.
    """
    rules, counts = StoredRules(run), Counter[str]()
    if not (
        rules.closing
        or {"match", "max_products"} & set(rules.columns)
        or run.manifest.get("rules", {}).get("idle_resellers")
        or stored_arms(run.manifest)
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
