"""Set small suppliers beside large ones."""

import math

import pandas as pd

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
