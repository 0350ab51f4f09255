"""Explain one supplier's entries."""

from collections.abc import Iterator

import pandas as pd

from fairalloc.analysis.explain.standing import describe_arms, describe_floor, describe_limits
from fairalloc.analysis.ids import known_id
from fairalloc.analysis.market import Market, market_of
from fairalloc.analysis.suppliers import supplier_sizes
from fairalloc.analysis.words import frame_table, number, percent, printable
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
    price, unit = number(abs(supplier["price"])), "in the sum of log utilities"
    if supplier["price"] > 0:
        yield f"Its floor binds: one more entry would cost about {price} {unit}."
    elif supplier["price"] < 0:
        yield f"Its ceiling binds: one more entry would add about {price} {unit}."
    else:
        yield "Neither a floor nor a ceiling of its own costs the resellers anything."
