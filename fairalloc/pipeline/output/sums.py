"""What a shard adds to the metrics: sums for itself, and for each cluster that it has a part of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.allocation.constraints.rules import PairSet
from fairalloc.allocation.metrics import pair_failures
from fairalloc.allocation.problem import Allocation
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.pipeline.sharding.shard import Shard

#: The ``cluster_id`` of the sums over a whole shard.
WHOLE = -1
#: Sums by product. ``log_unsold`` is the log of the chance that no list sells the product.
BY_PRODUCT = ["resellers", "utility", "active_resellers", "units", "log_unsold"]
BY_PRODUCT += ["top_resellers", "top_utility", "top_log_unsold"]
#: Single sums: of the resellers' bounds, of tested pairs of resellers, and of changed entries.
SCALARS = ["score_bound", "welfare_bound", "ef1", "eq1", "pairs", "sampled"]
SCALARS += ["entries", "new", "vacant", "newcomers_entries"]
SUMS = pa.struct(
    {"arm": pa.string(), "shard": pa.int32(), "cluster_id": pa.int32()}
    | {"products": pa.list_(pa.int64())}
    | dict.fromkeys(BY_PRODUCT, pa.list_(pa.float64()))
    | dict.fromkeys(SCALARS, pa.float64())
)


@dataclass(frozen=True, eq=False)
class Entries:
    """Lists, the figures of each of their `pairs`, and the `worth` of each list."""

    pairs: PairSet
    expertise: np.ndarray
    units: np.ndarray
    expected_units: np.ndarray
    utility: np.ndarray
    worth: np.ndarray


def entries_of(shard: Shard, pairs: PairSet) -> Entries:
    """Score the entries of a shard's lists."""
    stream, cells = shard.utilities(), (pairs.resellers, pairs.products)
    expertise, units = stream.expertise(*cells), stream.units(*cells)
    expected = expertise * units.astype(np.float64)
    utility = expected * shard.data.revenue[pairs.products]
    worth = np.bincount(cells[0], utility, shard.size).astype(np.float64)
    return Entries(pairs, expertise, units, expected, utility, worth)


def shard_sums(
    shard: Shard,
    entries: Entries,
    top: Entries,
    score_bounds: np.ndarray,
    welfare_bounds: np.ndarray,
    cluster_bounds: np.ndarray,
    parts: int,
) -> pa.Array:
    """Return values of `SUMS`. Each names only the ``products`` that its lists or top lists hold.

    Parameters
    ----------
    score_bounds, welfare_bounds, cluster_bounds
        Each reseller's part of the arm's bounds, and of the bound on its cluster's welfare.
    parts
        Over how many shards its clusters are spread.
    """
    with np.errstate(divide="ignore"):
        own, best = (
            {"resellers": np.ones(len(one.utility)), "utility": one.utility}
            | {"log_unsold": np.log1p(-one.expertise.astype(np.float64))}
            for one in (entries, top)
        )
    own |= {
        "active_resellers": own["resellers"] * (not shard.idle),
        "units": entries.expected_units,
    }
    sides = [(entries.pairs, own), (top.pairs, {f"top_{name}": one for name, one in best.items()})]
    arm = shard.table["arm"][0].as_py() if shard.has("arm") else None

    def sums(cluster: int, members: np.ndarray) -> dict[str, Any]:
        chosen = [pairs.places_of(members) for pairs, _ in sides]
        listed = [pairs.products[at] for (pairs, _), at in zip(sides, chosen, strict=True)]
        products = np.flatnonzero(np.bincount(np.concatenate(listed)))
        found = {"arm": arm, "shard": shard.number, "cluster_id": cluster, "products": products}
        for (_, figures), places, held in zip(sides, chosen, listed, strict=True):
            for name, values in figures.items():
                totals = np.bincount(held, values[places], len(shard.data))
                found[name] = totals[products].astype(np.float64)
        return found | dict.fromkeys(SCALARS, 0.0)

    whole = sums(WHOLE, np.arange(shard.size)) | _changes(shard, entries.pairs)
    rows = [whole | {"score_bound": score_bounds.sum(), "welfare_bound": welfare_bounds.sum()}]
    clusters = shard.column("cluster_id")
    for cluster in np.unique(clusters).tolist():
        members = np.flatnonzero(clusters == cluster)
        lists, pairs = entries.pairs.take(members), len(members) * (len(members) - 1.0)
        allocation = Allocation(lists.resellers, lists.products.astype(np.int64))
        ef1, eq1, sampled = pair_failures(
            shard.utilities(members), allocation, shard.config.seed, parts
        )
        # A shard has a random part of its cluster, so its pairs are a sample.
        tested = {"ef1": ef1 * pairs, "eq1": eq1 * pairs, "pairs": pairs}
        tested["sampled"] = float(sampled or parts > 1)
        rows[0] |= {name: rows[0][name] + value for name, value in tested.items()}
        bound = {"welfare_bound": cluster_bounds[members].sum()}
        rows.append(sums(cluster, members) | tested | bound)
    return pa.array(rows, SUMS)


def _changes(shard: Shard, lists: PairSet) -> dict[str, float]:
    """Count, for the base's resellers: entries, new ones, and places that no old one could fill."""
    if not shard.has("previous"):
        return {}
    known, previous = shard.column("previous_cluster") >= 0, shard.pairs("previous")
    resellers, lengths = lists.resellers, np.diff(lists.starts)
    new = np.bincount(resellers[~previous.holds(resellers, lists.products)], minlength=shard.size)
    lawful = pairs_of(pinned_lists(shard.limits(), shard.rules, previous))
    staying = np.bincount(lawful[0][previous.holds(*lawful)], minlength=shard.size)
    return {
        "entries": float(lengths[known].sum()),
        "new": float(new[known].sum()),
        "vacant": float(np.clip(lengths - staying, 0, new)[known].sum()),
        "newcomers_entries": float(lengths[~known].sum() * (not shard.idle)),
    }
