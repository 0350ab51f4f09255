"""Set small suppliers beside large ones, and say what their contracts cost."""

import math

import numpy as np
import pandas as pd

from fairalloc.analysis.market import Market
from fairalloc.analysis.words import Section, amount, percent

_LARGE_SHARE = 0.2
DEFINITION = (
    "Large suppliers are the fifth that would earn most from top lists, and the rest are small."
)


def supplier_sizes(products: pd.DataFrame) -> pd.Series | None:
    """Tell whether each product's supplier is ``small`` or ``large``. A blank supplier is neither.

    Size is measured under top lists, so that the floors and weights don't move it.
    """
    if "supplier" not in products or products["supplier"].isna().all():
        return None
    demand = products.groupby("supplier")["top_utility"].sum()
    large = demand.nlargest(math.ceil(_LARGE_SHARE * len(demand))).index
    sizes = products["supplier"].isin(large).map({True: "large", False: "small"})
    return sizes.where(products["supplier"].notna())


def totals_by_size(products: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Sum up each size of supplier: a row for each figure, and the columns ``lists`` and ``top``.

    It is empty if the products have no suppliers.
    """
    if (sizes := supplier_sizes(products)) is None:
        return {}

    def totals(own: pd.DataFrame, prefix: str) -> dict[str, float]:
        listed = own[own[f"{prefix}resellers"] > 0]
        return {
            "suppliers": own["supplier"].nunique(),
            "suppliers_listed": listed["supplier"].nunique(),
            "products_listed": len(listed),
            "products_expected_to_sell": own[f"{prefix}sale_chance"].sum(),
            "entries": own[f"{prefix}resellers"].sum(),
            "revenue": own[f"{prefix}utility"].sum(),
        }

    return {
        str(size): pd.DataFrame({"lists": totals(own, ""), "top": totals(own, "top_")})
        for size, own in products.groupby(sizes)
    }


def bound_costs(market: Market) -> pd.Series:
    """Estimate the revenue that each supplier's floor or ceiling costs.

    It moves the entries by which the supplier differs from top lists with the products' floors. The
    first of those costs nothing, and the last costs the price.
    """
    assert market.suppliers is not None
    products, suppliers = market.products, market.suppliers
    anyway = products[["top_resellers", "floor"]].max(axis=1).groupby(products["supplier"]).sum()
    moved = ((suppliers["entries"] - anyway) * np.sign(suppliers["price"])).clip(lower=0)
    return market.money(suppliers["price"]) * moved / 2


def contracts(market: Market) -> Section | None:
    """Tabulate what the suppliers' own floors cost, and the ceilings that bind."""
    if (rows := market.suppliers) is None:
        return None
    rows = rows.assign(cost=bound_costs(market)).sort_values("cost", ascending=False, kind="stable")
    rows = rows[((rows["floor"] > 0) & rows["derived_floor"].isna()) | (rows["price"] < 0)]
    table = {"Supplier": rows.index.tolist()}
    table |= {name.title(): rows[name].tolist() for name in ("entries", "floor", "ceiling")}
    table["Its last entry costs"] = list(map(amount, market.money(rows["price"])))
    table["Cost in all"] = list(map(amount, rows["cost"]))
    table["Of the revenue"] = list(map(percent, rows["cost"] / market.products["utility"].sum()))
    said = "These are rough estimates. To measure a cost, run fairalloc diff --what-if."
    return Section("What the contracts cost", [said], table) if len(rows) else None
