"""What the stages hand on. Without an experiment, the whole platform is one arm with no name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from fairalloc.allocation.market.prices import Prices
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.pipeline.bounds.scope import Floors, Quota, Scope
from fairalloc.pipeline.previous import CarriedOver
from fairalloc.pipeline.products import ProductData
from fairalloc.pipeline.resellers import Resellers
from fairalloc.pipeline.sharding.counts import ShardCounts
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.pool import Edits
from fairalloc.pipeline.sharding.stats import ShardStats
from fairalloc.pipeline.sharding.strategies import Strategy
from fairalloc.pipeline.stock.floors import floor_shortfalls
from fairalloc.runs.shortfalls import Shortfall
from fairalloc.settings.load import Settings

#: Arrays with a value for each entry of a list, the best first. ``allocations`` has a column
#: for each, in this order.
ENTRY_COLUMNS = {
    "product_ids": pa.list_(pa.string()),
    "expertises": pa.list_(pa.float32()),
    "utilities": pa.list_(pa.float64()),
    **dict.fromkeys(["favourites", "pins"], pa.list_(pa.bool_())),
    "since": pa.list_(pa.int32()),
    "units": pa.list_(pa.float32()),
    **dict.fromkeys(["kept", "repeat", "placed"], pa.list_(pa.bool_())),
    "lift": pa.list_(pa.float32()),
    **dict.fromkeys(["similar_to", "campaign"], pa.list_(pa.string())),
}
#: A reseller's finished row.
RESELLER_SCHEMA = pa.schema(
    {
        "reseller_id": pa.string(),
        "cluster_id": pa.int32(),
        "arm": pa.string(),
        "active": pa.bool_(),
        "last_event": pa.int32(),
        "served": pa.bool_(),  # whether it is to get a list
        "shortest": pa.int32(),  # the length that its list had to reach
        "lost_to_stock": pa.int32(),  # by how much stock lowered that
        "utility": pa.float64(),
        "top_utility": pa.float64(),
        "top_lifted_utility": pa.float64(),
        "top_product_ids": pa.list_(pa.string()),
        **ENTRY_COLUMNS,
    }
)


@dataclass(frozen=True, eq=False)
class Plan:
    """One arm's problem: its shards, and the bounds that they must keep.

    Attributes
    ----------
    settings
        With the arm's own in place.
    scopes, whole
        The bounds of each scope, and of all together. Only clusters make several.
    default_floors
        For each product, the floor from the settings, whatever the catalogue says.
    terms
        The score's other terms, if ``[objective]`` has weights.
    kept_dropped
        How many pins of ``rules.keep_best`` gave way.
    asked
        Its part of the user's bounds, before any gave way to stock.
    dropped_pins
        Its pins that gave way to stock.
    without_stock
        Returns all arms' plans for no model and unlimited stock, unless the counts refuse that.
    warnings
        On how the arm's bounds bear on the comparison.
    """

    arm: str | None
    settings: Settings
    shards: Shards
    counts: ShardCounts
    scopes: list[Scope]
    whole: Scope
    default_floors: np.ndarray
    terms: ScoreTerms | None
    carried: CarriedOver
    kept_dropped: int
    asked: Quota
    dropped_pins: list[Shortfall]
    without_stock: Callable[[], list["Plan"]]
    warnings: list[str]

    @property
    def data(self) -> ProductData:
        """The products."""
        return self.shards.data

    @property
    def strategy(self) -> Strategy:
        """How the shards are allocated."""
        return self.shards.config.strategy

    @property
    def min_gain(self) -> float:
        """``stability.min_gain``, or 0 where there are no lists to keep."""
        return self.shards.config.min_gain

    @property
    def short_by_rules(self) -> int:
        """How many lists the rules keep shorter than their minimum, whatever the stock."""
        return self.counts.total("short_by_rules")

    @property
    def shortfalls(self) -> list[Shortfall]:
        """The promises that gave way to stock."""
        floors = floor_shortfalls(self.asked, self.whole, self.data, self.arm)
        return self.dropped_pins + floors + self.counts.short_of_stock(self.arm)

    @property
    def sizes(self) -> pd.Series:
        """The number of resellers in each active shard."""
        sizes = self.counts.summaries["size"]
        return sizes[~self.shards.idle[sizes.index]]

    @property
    def copies_per_shard(self) -> float:
        """How many lists of an active shard hold the mean product."""
        return self.whole.counts.longest.sum() / len(self.data) / max(1, len(self.sizes))

    @property
    def idle(self) -> int:
        """The number of idle resellers."""
        return self.counts.total("size") - int(self.sizes.sum())


@dataclass(frozen=True, eq=False)
class Allocated:
    """One arm's lists, which keep its bounds unless the algorithm is one that doesn't.

    Attributes
    ----------
    lists, edits
        Each shard's lists, and those that the repair across shards changed.
    exposure, units, floors
        For each scope. The expected units are 0 if there is no stock to count them against. The
        floors are what is left after turns and derived floors gave way.
    prices, scope_prices
        The best known for the arm, and for each scope.
    summaries
        By shard: the algorithm's ``seconds`` and ``gap``, and what is outside its bounds.
    """

    lists: ShardStats
    edits: Edits
    exposure: list[np.ndarray]
    units: list[np.ndarray]
    floors: list[Floors]
    prices: Prices
    scope_prices: list[Prices]
    summaries: pd.DataFrame

    @property
    def all_floors(self) -> Floors:
        """The floors of all scopes together."""
        return Floors(*(np.sum(side, axis=0) for side in zip(*self.floors, strict=True)))


@dataclass(frozen=True, eq=False)
class Certified:
    """One arm's finished lists.

    Attributes
    ----------
    resellers
        A row of `RESELLER_SCHEMA` for each.
    sums
        A row for each shard and for each cluster in it, as `shard_sums` describes.
    priced_welfare
        Whether the prices prove the bound on Nash welfare. If not, the top lists do.
    """

    resellers: DataFrame
    sums: DataFrame
    priced_welfare: bool


@dataclass(frozen=True, eq=False)
class ArmResult:
    """The results of the stages for one arm with lists."""

    plan: Plan
    allocated: Allocated
    certified: Certified


@dataclass(frozen=True, eq=False)
class Night:
    """The `results` of all arms, and what else the run is to store and to say."""

    resellers: Resellers
    results: list[ArmResult]
    facts: dict[str, Any]
    tables: dict[str, pa.Table]
    warnings: list[str]
