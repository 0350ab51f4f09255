"""Explain one supplier's entries."""

from collections.abc import Iterator

import pandas as pd

from fairalloc.analysis.campaigns import campaign_sections
from fairalloc.analysis.explain.standing import (
    describe_arms,
    describe_floor,
    describe_limits,
    describe_price,
)
from fairalloc.analysis.ids import known_id
from fairalloc.analysis.market import Market, market_of
from fairalloc.analysis.suppliers import bound_costs, supplier_sizes
from fairalloc.analysis.words import amount, frame_table, number, percent, printable, sections_text
from fairalloc.errors import InputError
from fairalloc.runs.run import Run
from fairalloc.text import counted


def describe_supplier(run: Run, typed: str, top: int) -> Iterator[str]:
    """Yield paragraphs on a supplier, with its `top` products.

    Raises
    ------
    InputError
        If the run has no such supplier.
    """
    market = market_of(run)
    suppliers, sizes = market.suppliers, supplier_sizes(market.products)
    if suppliers is None or sizes is None:
        raise InputError(
            f"The run {run.location} has no suppliers. Name the catalogue's column with "
            "catalog.columns.supplier, and run the job again."
        )
    name = known_id(run, "supplier", typed, suppliers.index)
    supplier, products = suppliers.loc[name], market.products[market.products["supplier"] == name]
    sums, entries = products.sum(numeric_only=True), int(supplier["entries"])
    share = percent(entries / max(1, market.products["exposure"].sum()))
    place = (suppliers["utility"] > supplier["utility"]).sum() + 1
    yield (
        f"Supplier {printable(name)} is a {sizes[products.index[0]]} one, with "
        f"{counted(len(products), 'product')} on offer and "
        f"{(products['resellers'] > 0).sum():,} listed.\n"
        f"It has {counted(entries, 'entry', 'entries')}, {share} of all, with "
        f"{describe_limits(supplier)}.\n"
        f"Its expected sales are {number(sums['expected_units'])} units, of "
        f"{number(sums['sale_chance'])} different products.\n"
        f"Its expected revenue is {number(supplier['utility'])}, place {place:,} of "
        f"{len(suppliers):,}.\n"
        f"Top lists would give it {counted(int(sums['top_resellers']), 'entry', 'entries')} and "
        f"a revenue of {number(sums['top_utility'])}."
    )
    yield "\n".join(_standing(market, supplier, products))
    yield from (sections_text([one]) for one in campaign_sections(run, name))
    yield from describe_arms(run, "supplier", name)
    best = products.nlargest(top, "utility").rename(
        columns={"resellers": "lists", "top_resellers": "top lists", "expected_units": "units"}
    )
    columns = "product_id", "name", "lists", "top lists", "units", "stock", "utility"
    yield f"Its products that earn most:\n{frame_table(best, *columns)}"


def _standing(market: Market, supplier: pd.Series, products: pd.DataFrame) -> Iterator[str]:
    if idle := int(products["resellers"].sum() - supplier["entries"]):
        yield f"Idle resellers hold {idle:,} more, which count for no floor or ceiling."
    if short := int(products["short_of_stock"].sum()):
        yield f"Stock holds back {short:,} of its products."
    yield from describe_floor(market, "supplier", supplier.name, supplier)
    if price := supplier["price"]:
        bound, effect = ("floor", "cost") if price > 0 else ("ceiling", "add")
        cost = bound_costs(market)[supplier.name]
        share = cost / market.products["utility"].sum()
        yield f"Its {bound} binds: one more entry would {effect} {describe_price(market, price)}."
        yield (
            f"In all it costs roughly {amount(cost)}, {percent(share)} of the revenue. "
            "`fairalloc diff --what-if` measures that."
        )
    else:
        yield "Neither a floor nor a ceiling of its own costs the resellers anything."
