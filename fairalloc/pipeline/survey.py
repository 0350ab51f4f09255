"""The platform's prices, and what each shard would do at them.

A random part of the platform, with its share of every bound, has nearly the platform's prices. So
a few parts find theirs side by side, and the median serves. Any prices give a valid bound.
"""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark import Broadcast
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.algorithms.seal import seal_lists
from fairalloc.allocation.bounds import Limits
from fairalloc.allocation.market.bound import STAKES, demand
from fairalloc.allocation.market.quotas import Wishes
from fairalloc.allocation.market.trade import anchored, trade
from fairalloc.allocation.problem import DEFAULT_EFFORT, Problem
from fairalloc.expertise.frames import as_lists, flatten
from fairalloc.pipeline.shards import Shards, into_slots, part_of, parts_for
from fairalloc.pipeline.task import Stock, in_order, task_limits, task_seed
from fairalloc.settings.allocation import AllocationSettings

_SAMPLED_RESELLERS = 36_000
# Noise in the prices only shows near the optimum, where a larger sample repays its time.
_SAMPLED_FOR = {"nash_refine": 110_000}
_MIN_PARTS, _MAX_PARTS = 4, 32
# In each reseller's log utility: what the bound may give away to save scans.
_TOLERANCE = 1e-3
_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Survey:
    """At `prices`: each shard's wishes, and the sum of its resellers' bounds."""

    prices: np.ndarray
    wishes: Wishes
    values: np.ndarray


def find_prices(
    shards: Shards,
    stock: "Broadcast[Stock]",
    settings: AllocationSettings,
    limits: Limits,
    capacity: int,
    seed: int,
) -> np.ndarray:
    """Return each product's price, in units of log utility."""
    total = int(shards.sizes.sum())
    floors, ceilings = limits.min_resellers, np.minimum(limits.max_resellers, total)
    parts = parts_for(total, capacity)
    sampled = _SAMPLED_FOR.get(settings.algorithm, _SAMPLED_RESELLERS)
    used = min(parts, max(_MIN_PARTS, math.ceil(sampled / capacity)), _MAX_PARTS)

    def price(group: pa.Table) -> pa.Table:
        group, profiles = in_order(group)
        size, part = len(group), group["part"][0].as_py()
        utility = stock.value.utility(profiles)
        whole = task_limits(settings, size, floors * size // total, -(-ceilings * size // total))
        exact = Limits(*whole[:2], floors * size / total, ceilings * size / total)
        lists = seal_lists(Problem(utility, whole))
        effort = max(settings.effort, DEFAULT_EFFORT)
        found = trade(utility, exact, lists, effort, task_seed(seed, part), settle=False)
        return pa.table({"prices": as_lists(found[None])})

    sample = shards.resellers.withColumn("part", part_of(parts)).where(F.col("part") < used)
    rows = into_slots(sample, "part", used).groupBy("slot")
    table = rows.applyInArrow(price, "prices array<double>").toArrow()
    found = flatten(table["prices"])[1].reshape(len(table), -1)
    # The parts disagree mostly on the level, which a single product sets.
    levels = np.median(found, axis=1, keepdims=True)
    prices = np.median(found - levels, axis=0) + np.median(levels)
    return anchored(prices, task_limits(settings, total, floors, ceilings))


def survey(
    resellers: DataFrame,
    stock: "Broadcast[Stock]",
    settings: AllocationSettings,
    prices: np.ndarray,
) -> Survey:
    """Make one pass over all resellers, a small block of utilities at a time."""
    step = max(1, _BLOCK_CELLS // len(prices))

    def respond(group: pa.Table) -> pa.Table:
        group, profiles = in_order(group)
        value, wishes = 0.0, np.zeros((len(STAKES) + 1, len(prices)))
        for start in range(0, len(group), step):
            utility = stock.value.utility(
                profiles.take(np.arange(start, min(start + step, len(group))))
            )
            lengths = np.minimum([settings.min_products, settings.max_products], len(prices))
            shortest, longest = lengths[:, None].repeat(len(utility), 1)
            found = demand(utility, shortest, longest, prices, _TOLERANCE)
            value += found.values.sum()
            wishes[:-1] += found.counts
            wishes[-1] += found.affinity
        packed = as_lists(wishes.astype(np.float32).reshape(1, -1))
        return pa.table({"shard": group["shard"][:1], "value": [value], "wishes": packed})

    schema = "shard int, value double, wishes array<float>"
    table = resellers.groupBy("slot").applyInArrow(respond, schema).toArrow().sort_by("shard")
    wishes = flatten(table["wishes"])[1].reshape(len(table), -1, len(prices))
    return Survey(prices, Wishes(wishes[:, :-1], wishes[:, -1]), table["value"].to_numpy())
