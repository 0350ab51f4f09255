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
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import ShardStats, StatsSchema, shard_stats
from fairalloc.settings.rules import pair_rules

_PLACES = dict.fromkeys(["room", "pinned", "kept", "held"], pa.int32()) | {"spread": pa.float64()}
_UNITS = dict.fromkeys(
    ["pinned_units", "kept_units", "held_units", "top_units", "top_lifted"], pa.float64()
)
_SUMMARY = {
    **dict.fromkeys(["size", "short", "earners"], pa.int64()),
    **{f"{name}_pairs": pa.int64() for name in pair_rules()},
    # How many active resellers have each length as their bound.
    **dict.fromkeys(["shortest", "longest"], pa.list_(pa.int64())),
    "wrong_pins": pa.string(),  # JSON
}


@dataclass(frozen=True, eq=False)
class ShardCounts:
    """The counts of each shard by product, their sums `by_scope`, and a summary of each shard."""

    stats: ShardStats
    by_scope: list[Counts]
    summaries: pd.DataFrame

    def total(self, name: str) -> int:
        """Add up one column of the summaries."""
        return int(self.summaries[name].sum())


def count_shards(job: Context, shards: Shards) -> ShardCounts:
    """Count all shards.

    Raises
    ------
    InfeasibleError
        If pins contradict the other rules.
    """
    scored = "top" in shards.resellers.columns
    schema = StatsSchema(_PLACES | (_UNITS if scored else {}), _SUMMARY)
    unneeded = ["since", "sold"] if scored else ["since", *MODEL_COLUMNS]
    stats = shard_stats(shards.without(*unneeded), count_shard, schema)
    job.cached(stats.frame)
    sums, summaries = stats.totals(shards)
    refuse_pins(*map(json.loads, summaries["wrong_pins"]))
    by_scope = []
    for scope, arrays in enumerate(sums):
        own = summaries[shards.scopes[summaries.index] == scope]
        lengths = {name: _expanded(own[name]) for name in ("shortest", "longest")}
        no_units = dict.fromkeys(_UNITS, np.zeros(len(arrays["room"])))
        by_scope.append(Counts(**no_units | arrays | lengths))
    return ShardCounts(stats, by_scope, summaries)


def count_shard(shard: Shard) -> dict[str, Any]:
    """Return one shard's counts. An idle shard takes no places, but it does take stock."""
    products, (shortest, longest), limits = len(shard.data), shard.lengths, shard.limits()
    pairs = {"pinned": shard.user_rules.pinned, "kept": shard.pairs("kept")}
    ids = shard.column("reseller_id"), shard.data.ids.to_numpy(zero_copy_only=False)
    found: dict[str, Any] = {
        "size": shard.size,
        "short": int((limits.min_products < shortest).sum()),
        "earners": 0,
        "wrong_pins": json.dumps(wrong_pins(shard.user_rules, longest, *ids)),
        **{f"{name}_pairs": len(shard.pairs(name).products) for name in pair_rules()},
    }
    held = pinned_lists(limits, shard.rules, shard.pairs("previous"))
    if shard.has("top"):
        pairs |= {"top": shard.pairs("top"), "held": pairs_from(*pairs_of(held), shard.size)}
        found |= {f"{name}_units": shard.units_by_product(one) for name, one in pairs.items()}
        found["top_lifted"] = shard.lifted_by_product(pairs["top"])
        found["earners"] = np.count_nonzero(shard.worth(pairs["top"]))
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


def _expanded(histograms: pd.Series) -> np.ndarray:
    return np.sort(np.concatenate([np.repeat(np.arange(len(one)), one) for one in histograms]))
