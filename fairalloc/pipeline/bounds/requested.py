"""The bounds that the user set."""

import numpy as np
import pandas as pd

from fairalloc.allocation.constraints.bounds import Range
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.products import ProductData
from fairalloc.settings.allocation import AllocationSettings


def requested_bounds(
    settings: AllocationSettings,
    catalog: pd.DataFrame,
    contracts: pd.DataFrame | None,
    data: ProductData,
) -> Quota:
    """Read the bounds from the catalogue and ``[suppliers]``, and else from the settings."""

    def numbers(column: pd.Series, default: float | None = None) -> np.ndarray:
        return column.to_numpy(float, na_value=np.nan if default is None else default)

    products = Range(
        numbers(catalog["min_resellers"], settings.min_resellers),
        numbers(catalog["max_resellers"], settings.max_resellers),
    )
    suppliers = Range(*np.full((2, data.supplier_count), np.nan))
    if contracts is not None:
        rows = contracts.set_index("supplier").reindex(data.supplier_ids.to_pylist())
        suppliers.floors[: len(rows)] = numbers(rows["min_entries"])
        suppliers.ceilings[: len(rows)] = numbers(rows["max_entries"])
    return Quota(products, suppliers, data.stock)
