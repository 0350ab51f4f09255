"""The prices that a run's market ended on, for choosing further entries as it would have."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fairalloc.runs.tables import StoredTables, read_arm


class StoredPrices(NamedTuple):
    """Arrays over the products. Prices are in log utility.

    A reseller with the utilities w gets the list of the highest
    ``log(Σ w) + Σ (per_list + per_money × w)``.

    Attributes
    ----------
    per_list
        The product's own price and its supplier's: above 0 at a floor, below 0 at a ceiling.
    per_money
        For each unit of expected revenue: the objective's weights, less the price of the stock.
    at_ceiling
        One more active reseller would break the product's ceiling, or its supplier's.
    stock_price
        The part of `per_money` that the stock takes, and that no lift changes.
    sold_out, barred
        It has no stock, or a ceiling of 0. As in the job, no ceiling binds an idle reseller.
    """

    per_list: np.ndarray
    per_money: np.ndarray
    at_ceiling: np.ndarray
    stock_price: np.ndarray
    sold_out: np.ndarray
    barred: np.ndarray


def read_prices(run: StoredTables, arm: str | None) -> StoredPrices:
    """Read an arm's prices, or the platform's for None. What a run didn't store counts as 0."""
    if run.facts.part(arm).bounds is None:  # nobody was in it, so it had no market
        arm = None
    products = read_arm(run, "products", arm).to_pandas()

    def column(table: pd.DataFrame, name: str, default: float) -> np.ndarray:
        if name not in table:
            return np.full(len(table), default)
        return table[name].to_numpy(float, na_value=default)

    per_list = column(products, "price", 0) - column(products, "ceiling_price", 0)
    ceilings = column(products, "max_resellers", np.inf)
    room = ceilings - products.get("active_resellers", products["resellers"]).to_numpy()
    if run.has_table("suppliers"):
        suppliers = read_arm(run, "suppliers", arm).to_pandas().set_index("supplier_id")
        suppliers = suppliers.reindex(products["supplier"])
        per_list = per_list + column(suppliers, "price", 0)
        most = column(suppliers, "max_entries", np.inf)
        ceilings = np.minimum(ceilings, most)
        room = np.minimum(room, most - column(suppliers, "entries", 0))
    return StoredPrices(
        per_list.astype(np.float32),
        column(products, "money_price", 0).astype(np.float32),
        room <= 0,
        column(products, "stock_price", 0).astype(np.float32),
        column(products, "stock", np.inf) == 0,
        ceilings == 0,
    )
