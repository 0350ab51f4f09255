"""Give every shard its quotas, for either scope, and bound the platform's welfare."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairalloc.allocation.bounds import Limits
from fairalloc.allocation.market.bound import price_of_bounds
from fairalloc.allocation.market.quotas import Wishes, split_bounds
from fairalloc.pipeline.cluster import Platform
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.limits import UNLIMITED, default_floor, feasible_limits, limits_for
from fairalloc.pipeline.shards import Shards
from fairalloc.pipeline.survey import find_prices, survey
from fairalloc.settings.allocation import AllocationSettings


@dataclass(frozen=True, eq=False)
class Quotas:
    """The platform's `limits`, and their split as shards × products.

    `log_bound` bounds the sum of log utilities of the whole, unclustered problem, and
    `shard_log_bounds` that of each shard under its quotas.
    """

    limits: Limits
    default_floor: int
    prices: np.ndarray
    floors: np.ndarray
    ceilings: np.ndarray
    log_bound: float
    shard_log_bounds: np.ndarray


def price(job: Context, platform: Platform, settings: AllocationSettings) -> Quotas:
    """Price the products for the whole platform, and split each bound by those prices."""
    with job.stage("set quotas"):
        return _set_quotas(platform, settings, job.seed)


def _set_quotas(platform: Platform, settings: AllocationSettings, seed: int) -> Quotas:
    shards, stock, products = platform.shards, platform.stock, platform.inputs.products
    scopes = _scopes(shards, products, settings)
    limits = limits_for(
        settings,
        platform.resellers,
        np.sum([own.min_resellers for _, own in scopes], axis=0),
        np.minimum(sum(own.max_resellers for _, own in scopes), UNLIMITED),
    )
    floor = sum(default_floor(settings, len(own.min_products), len(products)) for _, own in scopes)
    prices = find_prices(shards, stock, settings, limits, platform.capacity, seed)
    found = survey(shards.resellers, stock, settings, prices)
    floors, ceilings = np.zeros((2, len(shards.sizes), len(products)), np.int32)
    rng = np.random.default_rng(seed)
    for members, own in scopes:
        floors[members], ceilings[members] = split_bounds(
            shards.sizes[members],
            settings.max_products,
            own.min_resellers,
            own.max_resellers,
            prices,
            Wishes(*(table[members] for table in found.wishes)),
            rng,
        )
    reachable = np.minimum(limits.max_resellers, shards.sizes.sum())
    paid = [price_of_bounds(prices, *quotas) for quotas in zip(floors, ceilings, strict=True)]
    log_bound = found.values.sum() - price_of_bounds(prices, limits.min_resellers, reachable)
    return Quotas(limits, floor, prices, floors, ceilings, float(log_bound), found.values - paid)


def _scopes(
    shards: Shards, products: pd.DataFrame, settings: AllocationSettings
) -> list[tuple[np.ndarray, Limits]]:
    """Return each set of shards that keeps bounds together, with those bounds."""
    if settings.scope == "platform":
        everyone = int(shards.sizes.sum())
        return [(np.arange(len(shards.sizes)), feasible_limits(settings, products, everyone))]
    scopes = []
    for cluster in np.unique(shards.clusters):
        members = np.flatnonzero(shards.clusters == cluster)
        where = f'With allocation.scope = "cluster", in cluster {cluster}: '
        size = int(shards.sizes[members].sum())
        scopes.append((members, feasible_limits(settings, products, size, where)))
    return scopes
