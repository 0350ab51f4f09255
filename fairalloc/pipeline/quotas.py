"""Give every shard its quotas, for either scope, and bound the platform's welfare."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark import Broadcast

from fairalloc.allocation.market.bound import price_of_bounds
from fairalloc.allocation.market.quotas import Wishes, split_bounds
from fairalloc.pipeline.prices import find_prices, survey
from fairalloc.pipeline.promises import UNLIMITED, Promise, promise_for
from fairalloc.pipeline.shards import Shards
from fairalloc.pipeline.task import Stock
from fairalloc.settings.allocation import AllocationSettings


@dataclass(frozen=True, eq=False)
class Quotas:
    """The platform's promise, and its split as shards × products.

    `log_bound` bounds the sum of log utilities of the whole, unclustered problem, and
    `shard_log_bounds` that of each shard under its quotas.
    """

    promise: Promise
    prices: np.ndarray
    floors: np.ndarray
    ceilings: np.ndarray
    log_bound: float
    shard_log_bounds: np.ndarray


def set_quotas(
    shards: Shards,
    stock: "Broadcast[Stock]",
    products: pd.DataFrame,
    settings: AllocationSettings,
    capacity: int,
    seed: int,
) -> Quotas:
    """Price the products for the whole platform, and split each promise by those prices."""
    promises = _promises(shards, products, settings)
    platform = Promise(
        np.sum([promise.floors for _, promise in promises], axis=0),
        np.minimum(sum(promise.ceilings for _, promise in promises), UNLIMITED),
        sum(promise.default_floor for _, promise in promises),
    )
    prices = find_prices(shards, stock, settings, platform, capacity, seed)
    found = survey(shards.resellers, stock, settings, prices)
    floors, ceilings = np.zeros((2, len(shards.sizes), len(products)), np.int32)
    rng = np.random.default_rng(seed)
    for members, promise in promises:
        floors[members], ceilings[members] = split_bounds(
            shards.sizes[members],
            settings.max_products,
            promise.floors,
            promise.ceilings,
            prices,
            Wishes(*(table[members] for table in found.wishes)),
            rng,
        )
    reachable = np.minimum(platform.ceilings, shards.sizes.sum())
    paid = [price_of_bounds(prices, *quotas) for quotas in zip(floors, ceilings, strict=True)]
    log_bound = found.values.sum() - price_of_bounds(prices, platform.floors, reachable)
    return Quotas(platform, prices, floors, ceilings, float(log_bound), found.values - paid)


def _promises(
    shards: Shards, products: pd.DataFrame, settings: AllocationSettings
) -> list[tuple[np.ndarray, Promise]]:
    """Return each promise with the shards that keep it together."""
    if settings.scope == "platform":
        everyone = int(shards.sizes.sum())
        return [(np.arange(len(shards.sizes)), promise_for(settings, products, everyone))]
    promises = []
    for cluster in np.unique(shards.clusters):
        members = np.flatnonzero(shards.clusters == cluster)
        where = f'With allocation.scope = "cluster", in cluster {cluster}: '
        size = int(shards.sizes[members].sum())
        promises.append((members, promise_for(settings, products, size, where)))
    return promises
