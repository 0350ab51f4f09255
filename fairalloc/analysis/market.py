"""Where each product and supplier stands against its bounds, whichever release stored the run.

The summary, ``explain`` and the report all read these columns, so they agree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fairalloc.allocation.algorithms import DEFAULT_ALGORITHM
from fairalloc.runs.facts import StatedBounds
from fairalloc.runs.run import Run
from fairalloc.runs.shortfalls import Shortfall
from fairalloc.runs.tables import read_arm
from fairalloc.settings.load import Settings

# Columns that only some settings or releases store. They are missing values in the other runs.
_OPTIONAL = ["derived_floor", "unrounded_floor", "owed"]
_OF_STOCK = ["stock", "stock_price", "expected_units", "top_units"]
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Market:
    """The resellers that keep bounds together: one arm, or else the whole platform.

    Attributes
    ----------
    min_gain
        ``stability.min_gain`` if it held entries in place, and otherwise 0.
    products, suppliers
        The stored tables, the suppliers by id or None. Both gain ``exposure`` (the places that
        bounds count), ``floor``, ``ceiling``, ``at_floor``, ``at_ceiling`` and ``floor_binds`` (it
        would have fewer places without its floor). Products also gain ``supplier_floor_binds``,
        ``supplier_at_ceiling``, ``short_of_stock`` and the revenue ``lost_to_stock``.
    shortfalls
        The promises that gave way to stock.
    income
        The expected revenue of an average list.
    """

    settings: Settings
    bounds: StatedBounds
    min_gain: float
    products: pd.DataFrame
    suppliers: pd.DataFrame | None
    shortfalls: list[Shortfall]
    income: float

    def money(self, price: Any) -> Any:
        """Estimate the revenue for a price in log utility, which is a share of one income."""
        return abs(price) * self.income / (1 + self.settings.objective.revenue_weight)

    @property
    def weighs_evenness(self) -> bool:
        """Whether a weight favours the products or suppliers that earn little."""
        weights = self.settings.objective
        return bool(weights.product_weight or weights.supplier_weight)


def market_of(run: Run, arm: str | None = None) -> Market:
    """Return the market of an arm that has lists, or else the platform's."""
    facts = run.facts
    arm = arm if facts.part(arm).bounds else None
    settings, products = facts.settings_of(arm), read_arm(run, "products", arm).to_pandas()
    counted = "active_resellers" if "active_resellers" in products else "resellers"
    products, suppliers = _with_stock(_with_standing(products, counted, "resellers")), None
    if not run.suppliers.empty:
        suppliers = read_arm(run, "suppliers", arm).to_pandas().set_index("supplier_id")
        suppliers = _with_standing(suppliers, "entries", "entries")
    for name in "floor_binds", "at_ceiling":
        products[f"supplier_{name}"] = suppliers is not None and products["supplier"].isin(
            suppliers.index[suppliers[name]]
        )
    listed = sum(
        one.resellers for name, one in facts.arms.items() if one.lists and arm in (None, name)
    )
    listed = listed or facts.totals.resellers
    steady = facts.base and settings.allocation.algorithm == DEFAULT_ALGORITHM
    return Market(
        settings,
        facts.part(arm).bounds or facts.bounds,
        settings.stability.min_gain if steady else 0.0,
        products,
        suppliers,
        [one for one in facts.shortfalls if arm in (None, one.arm)],
        products["utility"].sum() / max(1, listed),
    )


def _with_standing(table: pd.DataFrame, counted: str, bounded: str) -> pd.DataFrame:
    exposure, floor = table[counted], table[f"min_{bounded}"]
    ceiling = table[f"max_{bounded}"].astype(float)
    return _with_numbers(table, _OPTIONAL).assign(
        exposure=exposure,
        floor=floor,
        ceiling=ceiling,
        at_floor=(exposure <= floor) & (floor > 0),
        at_ceiling=exposure >= ceiling,
        floor_binds=((exposure <= floor) | (table["price"] > 0)) & (floor > 0),
    )


def _with_stock(products: pd.DataFrame) -> pd.DataFrame:
    products = _with_numbers(products, _OF_STOCK)
    stock, revenue = products["stock"], products["revenue"]
    wanted = products["top_units"].fillna(products.get("top_utility", np.nan) / revenue)
    # Stock can be too small for one large buyer, and still have no price.
    short = (products["stock_price"] > 0) | (wanted > stock * (1 + _ROUNDING)) | (stock == 0)
    lost = (wanted * revenue - products["utility"]).clip(lower=0).fillna(0) * short
    return products.assign(top_units=wanted, short_of_stock=short, lost_to_stock=lost)


def _with_numbers(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return table.assign(**table.reindex(columns=names).astype(float))
