"""Turn the settings and the catalogue into bounds, and refuse those that can't be met."""

import numpy as np
import pandas as pd

from fairalloc.allocation.bounds import Limits, floor_for_share
from fairalloc.allocation.feasibility import check_feasible
from fairalloc.errors import InfeasibleError
from fairalloc.settings.allocation import AllocationSettings

#: Stands for no ceiling.
UNLIMITED = 2**40


def limits_for(
    settings: AllocationSettings, resellers: int, floors: np.ndarray, ceilings: np.ndarray
) -> Limits:
    """Return the bounds of that many resellers, not yet clipped."""
    lengths = settings.min_products, settings.max_products
    return Limits(np.full(resellers, lengths[0]), np.full(resellers, lengths[1]), floors, ceilings)


def default_floor(settings: AllocationSettings, resellers: int, products: int) -> int:
    """Return the floor of a product for which the catalogue names none."""
    if settings.min_resellers is not None:
        return settings.min_resellers
    return floor_for_share(settings.exposure_share or 0, settings.min_products, resellers, products)


def feasible_limits(
    settings: AllocationSettings, products: pd.DataFrame, resellers: int, where: str = ""
) -> Limits:
    """Return the bounds for the platform, or for one cluster, which `where` then names.

    Raises
    ------
    InfeasibleError
        If no allocation keeps them.
    """
    floor = default_floor(settings, resellers, len(products))
    ceiling, notes = settings.max_resellers, []
    if (share := settings.exposure_share) is not None:
        notes.append(f"allocation.exposure_share = {share:g} makes min_resellers {floor:,}.")
    if products[["min_resellers", "max_resellers"]].notna().any(axis=None):
        notes.append("The catalogue's min_resellers and max_resellers override the settings'.")
    floors = products["min_resellers"].fillna(floor).to_numpy(np.int64)
    ceilings = products["max_resellers"].fillna(UNLIMITED if ceiling is None else ceiling)
    limits = limits_for(settings, resellers, floors, ceilings.to_numpy(np.int64))
    try:
        check_feasible(limits, "allocation.", products["product_id"].tolist())
    except InfeasibleError as error:
        relevant = notes if "_resellers" in str(error) else []
        raise InfeasibleError(" ".join([where + str(error), *relevant])) from None
    return limits
