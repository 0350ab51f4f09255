"""What a shard adds to the metrics: sums for each of its clusters, and for itself."""

import numpy as np

from fairalloc.allocation.fairness import pair_failures
from fairalloc.allocation.lists import pairs_of, pinned_lists
from fairalloc.allocation.problem import Allocation
from fairalloc.pipeline.ledger import Sheet
from fairalloc.pipeline.task import Shard


def tallies(
    shard: Shard,
    resellers: np.ndarray,
    products: np.ndarray,
    utilities: np.ndarray,
    kept: np.ndarray,
    values: np.ndarray,
    prices: np.ndarray,
    parts: int,
) -> dict[str, dict[int, Sheet]]:
    """Return each tally under the row that carries it. It names only the products that it lists.

    Parameters
    ----------
    resellers, products, utilities, kept
        The entries, in the order of the resellers, and whether the base had them.
    values
        Bounds on each reseller's best list: at the platform's `prices`, and last at its scope's.
    parts
        Over how many shards its clusters are spread.
    """

    def tally(members: np.ndarray) -> Sheet:
        own = members[resellers]
        counted = shard.active[resellers[own]]
        listed, place = np.unique(products[own], return_inverse=True)
        columns = (np.bincount(place, one, len(listed)) for one in (None, counted, utilities[own]))
        sums = {
            "value": values[0, members].sum(),
            "own_value": values[-1, members].sum(),
            "paid": prices[products[own][counted]].sum(),
        }
        order = shard.table["shard"][0].as_py()
        return {
            "order": order,
            "listed": listed,
            "by_product": np.stack(list(columns)),
            "sums": sums,
        }

    clusters, by_cluster = shard.column("cluster_id"), {}
    for cluster, first in zip(*np.unique(clusters, return_index=True), strict=True):
        members = clusters == cluster
        rows, own = np.flatnonzero(members), members[resellers]
        allocation = Allocation(np.searchsorted(rows, resellers[own]), products[own])
        ef1, eq1, sampled = pair_failures(
            shard.utilities(rows), allocation, shard.brief.seed, parts
        )
        pairs = len(rows) * (len(rows) - 1.0)
        by_cluster[first] = found = tally(members)
        # A shard has a random part of its cluster, so its pairs are a sample.
        found["sums"] |= {"ef1": ef1 * pairs, "eq1": eq1 * pairs, "pairs": pairs}
        found["sums"]["sampled"] = sampled or parts > 1
    whole = tally(np.ones(shard.size, bool))
    whole["sums"] |= _changes(shard, resellers, kept)
    return {"cluster_tally": by_cluster, "shard_tally": {0: whole}}


def _changes(shard: Shard, resellers: np.ndarray, kept: np.ndarray) -> dict[str, int]:
    """Count, for the base's resellers: entries, new ones, and places that no old one could fill."""
    if "previous_cluster" not in shard.table.column_names:
        return {}
    known, previous = shard.column("previous_cluster") >= 0, shard.pairs("previous")
    lengths = np.bincount(resellers, minlength=shard.size)
    new = np.bincount(resellers[~kept], minlength=shard.size)
    lawful = pairs_of(pinned_lists(shard.limits(), shard.rules, previous))
    staying = np.bincount(lawful[0][previous.holds(*lawful)], minlength=shard.size)
    return {
        "entries": lengths[known].sum(),
        "new": new[known].sum(),
        "vacant": np.clip(lengths - staying, 0, new)[known].sum(),
        "newcomers_entries": lengths[~known & shard.active].sum(),
    }
