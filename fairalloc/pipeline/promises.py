"""Turn the settings and the catalogue into bounds, and refuse those that can't be met."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairalloc.allocation.bounds import Limits, floor_for_share
from fairalloc.allocation.feasibility import check_feasible
from fairalloc.errors import InfeasibleError
from fairalloc.settings.allocation import AllocationSettings

#: Stands for no ceiling.
UNLIMITED = 2**40


@dataclass(frozen=True, eq=False)
class Promise:
    """Each product's floor and ceiling for some resellers, and the floor that is the default."""

    floors: np.ndarray
    ceilings: np.ndarray
    default_floor: int


def limits_for(
    settings: AllocationSettings, resellers: int, floors: np.ndarray, ceilings: np.ndarray
) -> Limits:
    """Return the bounds of that many resellers, not yet clipped."""
    lengths = (np.full(resellers, one) for one in (settings.min_products, settings.max_products))
    return Limits(next(lengths), next(lengths), floors, ceilings)


def promise_for(
    settings: AllocationSettings, products: pd.DataFrame, resellers: int, where: str = ""
) -> Promise:
    """Return the bounds for the platform, or for one cluster, which `where` then names.

    Raises
    ------
    InfeasibleError
        If no allocation keeps them.
    """
    floor, ceiling, notes = settings.min_resellers, settings.max_resellers, []
    if floor is None:
        share = settings.exposure_share or 0
        floor = floor_for_share(share, settings.min_products, resellers, len(products))
        notes.append(f"allocation.exposure_share = {share:g} makes min_resellers {floor:,}.")
    if products[["min_resellers", "max_resellers"]].notna().any(axis=None):
        notes.append("The catalogue's min_resellers and max_resellers override the settings'.")
    floors = products["min_resellers"].fillna(floor).to_numpy(np.int64)
    ceilings = products["max_resellers"].fillna(UNLIMITED if ceiling is None else ceiling)
    promise = Promise(floors, ceilings.to_numpy(np.int64), floor)
    try:
        limits = limits_for(settings, resellers, promise.floors, promise.ceilings)
        check_feasible(limits, "allocation.", products["product_id"].tolist())
    except InfeasibleError as error:
        relevant = notes if "_resellers" in str(error) else []
        raise InfeasibleError(" ".join([where + str(error), *relevant])) from None
    return promise
