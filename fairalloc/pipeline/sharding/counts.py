"""Count what the rules leave open, and what pins and previous lists already take."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.allocation.constraints.rules import pairs_from
from fairalloc.allocation.feasibility.conflicts import refuse_pins, wrong_pins
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.expertise.frames import MODEL_COLUMNS
from fairalloc.pipeline.bounds.scope import Counts
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.sharding.catalogs import AFFINITY, WANTED, demand_of
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, ShardStats, StatsSchema, shard_stats
from fairalloc.runs.shortfalls import EXAMPLES, Shortfall
from fairalloc.settings.rules import pair_rules

_PLACES = dict.fromkeys(["room", "pinned", "kept", "held"], pa.int32()) | {"spread": pa.float64()}
_UNITS = dict.fromkeys(
    ["pinned_units", "kept_units", "held_units", "top_units", "top_lifted"], pa.float64()
)
_SUMMARY = {
    **dict.fromkeys(["size", "short", "short_by_rules", "lost_slots", "earners"], pa.int64()),
    **{f"{name}_pairs": pa.int64() for name in pair_rules()},
    # How many active resellers have each length as their bound.
    **dict.fromkeys(["shortest", "longest"], pa.list_(pa.int64())),
    **dict.fromkeys(["wrong_pins", "short_of_stock"], pa.string()),  # JSON
}


@dataclass(frozen=True, eq=False)
class ShardCounts:
    """The counts of each shard by product, their sums `by_scope`, and a summary of each shard.

    If the shards have catalogues of their own, `demand` has the sums of their `demand_of`.
    """

    stats: ShardStats
    by_scope: list[Counts]
    summaries: pd.DataFrame
    demand: Arrays

    def total(self, name: str) -> int:
        """Add up one column of the summaries."""
        return int(self.summaries[name].sum())

    def short_of_stock(self, arm: str | None) -> list[Shortfall]:
        """Return the lists that stock keeps short, added up for each cause."""
        found: list[Shortfall] = []
        by_shard = [json.loads(one) for one in self.summaries["short_of_stock"]]
        for cause in sorted({cause for one in by_shard for cause in one}):
            *sums, names = zip(*(one[cause] for one in by_shard if cause in one), strict=True)
            asked, given, lists = map(sum, sums)
            examples = tuple(sorted(name for some in names for name in some)[:EXAMPLES])
            found.append(Shortfall("min_products", None, asked, given, cause, arm, lists, examples))
        return found


def count_shards(job: Context, shards: Shards) -> ShardCounts:
    """Count all shards.

    Raises
    ------
    InfeasibleError
        If pins contradict the other rules.
    """
    scored = "top" in shards.resellers.columns
    demand = dict.fromkeys([*WANTED, AFFINITY] * shards.config.own_catalogs, pa.float32())
    schema = StatsSchema(_PLACES | (_UNITS if scored else {}) | demand, _SUMMARY)
    unneeded = ["since", "sold"] if scored else ["since", *MODEL_COLUMNS]
    stats = shard_stats(shards.without(*unneeded), lambda one, _: count_shard(one), schema)
    job.cached(stats.frame)
    sums, summaries = stats.totals(shards)
    refuse_pins(*map(json.loads, summaries["wrong_pins"]))
    by_scope = []
    for scope, figures in enumerate(sums):
        arrays = {name: one for name, one in figures.items() if name not in demand}
        own = summaries[shards.scopes[summaries.index] == scope]
        lengths = {name: _expanded(own[name]) for name in ("shortest", "longest")}
        no_units = dict.fromkeys(_UNITS, np.zeros(len(arrays["room"])))
        by_scope.append(Counts(**no_units | arrays | lengths, lost_slots=own["lost_slots"].sum()))
    return ShardCounts(stats, by_scope, summaries, {name: sums[0][name] for name in demand})


def count_shard(shard: Shard) -> dict[str, Any]:
    """Return one shard's counts. An idle shard takes no places, but it does take stock."""
    products, (shortest, longest), limits = len(shard.data), shard.lengths, shard.limits()
    pairs = {"pinned": shard.user_rules.pinned, "kept": shard.pairs("kept")}
    ids = shard.column("reseller_id"), shard.data.ids.to_numpy(zero_copy_only=False)
    found: dict[str, Any] = {
        "size": shard.size,
        "short": int((limits.min_products < shortest).sum()),
        "short_by_rules": int((limits.min_products + shard.lost_to_stock < shortest).sum()),
        "lost_slots": 0 if shard.idle else int(shard.lost_to_stock.sum()),
        "short_of_stock": json.dumps(_short_of_stock(shard)),
        "earners": 0,
        "wrong_pins": json.dumps(wrong_pins(shard.user_rules, longest, *ids)),
        **{f"{name}_pairs": len(shard.pairs(name).products) for name in pair_rules()},
    }
    held = pinned_lists(limits, shard.rules, shard.steady)
    if shard.has("top"):
        pairs |= {"top": shard.pairs("top"), "held": pairs_from(*pairs_of(held), shard.size)}
        found |= {f"{name}_units": shard.units_by_product(one) for name, one in pairs.items()}
        found["top_lifted"] = shard.lifted_by_product(pairs["top"])
        found["earners"] = np.count_nonzero(shard.worth(pairs["top"]))
    if shard.has(AFFINITY):
        found |= demand_of(shard)
    if shard.idle:
        nobody = dict.fromkeys(["shortest", "longest"], np.zeros(1))
        return found | nobody | dict.fromkeys(_PLACES, np.zeros(products))
    return found | {
        "room": shard.reach.room,
        "spread": shard.spread,
        "pinned": np.bincount(pairs["pinned"].products, minlength=products),
        "kept": np.bincount(pairs["kept"].products, minlength=products),
        "held": held.exposure,
        "shortest": np.bincount(limits.min_products),
        "longest": np.bincount(limits.max_products),
    }


def _short_of_stock(shard: Shard) -> dict[str, tuple[int, int, int, list[str]]]:
    """Return by cause: the entries asked of such lists and given, their number, and examples."""
    lost, found = shard.lost_to_stock, {}
    low = shard.shortest < np.minimum(shard.lengths.floors, shard.reach.found)
    low &= shard.data.cause(slice(None)) == "low_stock"  # else ceilings hold back what is left
    for cause, short in ("low_stock", low), ("sold_out", ~low):
        if len(rows := np.flatnonzero(short & (lost > 0))):
            given, names = int(shard.shortest[rows].sum()), shard.column("reseller_id")[rows]
            found[cause] = given + int(lost[rows].sum()), given, len(rows), list(names[:EXAMPLES])
    return found


def _expanded(histograms: pd.Series) -> np.ndarray:
    return np.sort(np.concatenate([np.repeat(np.arange(len(one)), one) for one in histograms]))
