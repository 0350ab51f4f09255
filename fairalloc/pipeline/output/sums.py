"""What a shard adds up of its lists, and the metrics that follow from those sums.

A new metric is a sum in `_by_product` or `_by_reseller`, and a formula in `metrics_of`. It is then
found for the platform, each cluster and each arm.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.allocation.constraints.rules import PairSet
from fairalloc.allocation.metrics import gini, pair_failures
from fairalloc.allocation.problem import Allocation
from fairalloc.allocation.search.lists import pairs_of, pinned_lists
from fairalloc.expertise.scores import Utilities
from fairalloc.pipeline.output.accumulator import FIELDS, Sums
from fairalloc.pipeline.sharding.shard import Shard

#: The ``cluster_id`` of the sums over a whole shard.
WHOLE = -1
SUMS = pa.struct({"arm": pa.string(), "shard": pa.int32(), "cluster_id": pa.int32()} | FIELDS)


@dataclass(frozen=True, eq=False)
class Entries:
    """Lists, the figures of each of their `pairs`, and the `worth` of each list.

    `lifted` and `lifted_worth` are `utility` and `worth` with the lift, as the score counts them.
    `placed` marks the entries that a campaign added or moved up.
    """

    pairs: PairSet
    expertise: np.ndarray
    units: np.ndarray
    expected_units: np.ndarray
    utility: np.ndarray
    worth: np.ndarray
    lift: np.ndarray
    lifted: np.ndarray
    lifted_worth: np.ndarray
    repeat: np.ndarray
    placed: np.ndarray | None = None


def entries_of(shard: Shard, pairs: PairSet) -> Entries:
    """Score the entries of a shard's lists."""
    stream, cells = shard.utilities(), (pairs.resellers, pairs.products)
    expertise, units = stream.expertise(*cells), stream.units(*cells)
    expected = expertise * units.astype(np.float64)
    utility = expected * shard.data.revenue[pairs.products]
    lift, repeat = stream.lift(*cells), shard.pairs("sold").holds(*cells)
    worth, lifted = (
        np.bincount(cells[0], one, shard.size) * 1.0 for one in (utility, utility * lift)
    )
    return Entries(
        pairs, expertise, units, expected, utility, worth, lift, utility * lift, lifted, repeat
    )


def metrics_of(sums: Sums) -> dict[str, Any]:
    """Return the columns of ``metrics`` that follow from sums over all products."""
    totals, by_product = sums.totals, sums.by_product
    found = {
        "product_gini": gini(by_product["utility"]),
        "exposure_gini": gini(by_product["resellers"]),
        "ef1_failure_share": totals["ef1"] / max(totals["pairs"], 1),
        "eq1_failure_share": totals["eq1"] / max(totals["pairs"], 1),
        "pairs_sampled": bool(totals["sampled"]),
        "repeat_share": totals["repeats"] / max(by_product["resellers"].sum(), 1),
        "lists_of_only_repeats": int(totals["only_repeats"]),
    }
    for side in "", "top_":
        found[f"{side}products_listed"] = int(np.count_nonzero(by_product[f"{side}resellers"]))
        found[f"{side}products_expected_to_sell"] = -np.expm1(by_product[f"{side}log_unsold"]).sum()
    return found


def _by_product(shard: Shard, entries: Entries, top: bool) -> dict[str, np.ndarray]:
    """Return a value for each entry of the lists, or of the `top` lists, to add up by product."""
    ones = np.ones(len(entries.utility))
    with np.errstate(divide="ignore"):  # a certain sale
        log_unsold = np.log1p(-entries.expertise.astype(np.float64))
    both = {"resellers": ones, "utility": entries.utility, "log_unsold": log_unsold}
    if top:
        both["units"] = entries.expertise * _units_wanted(shard, entries)
        return {f"top_{name}": values for name, values in both.items()}
    active = ones * (not shard.idle)
    return both | {
        "active_resellers": active,
        "units": entries.expected_units,
        "lifted": entries.lifted,
    }


def _units_wanted(shard: Shard, entries: Entries) -> np.ndarray:
    """Return the units that each entry would move if it sold, and stock had no limit."""
    data, pairs = shard.data, entries.pairs
    if data.model is None or not data.has_stock:
        return entries.units
    return Utilities(data.model, shard.profiles, data.revenue).units(
        pairs.resellers, pairs.products
    )


def _by_reseller(shard: Shard, entries: Entries) -> dict[str, np.ndarray]:
    """Return a value for each reseller, to add up."""
    repeats = np.bincount(entries.pairs.resellers, entries.repeat, shard.size)
    earning = entries.worth > 0
    return _changes(shard, entries.pairs, entries.placed) | {
        "repeats": repeats,
        "only_repeats": (repeats > 0) & (repeats == np.diff(entries.pairs.starts)),
        "log_lift": np.log(
            np.where(earning, entries.lifted_worth, 1) / np.where(earning, entries.worth, 1)
        ),
    }


def shard_sums(
    shard: Shard,
    entries: Entries,
    top: Entries,
    score_bounds: np.ndarray,
    welfare_bounds: np.ndarray,
    cluster_bounds: np.ndarray,
    parts: int,
) -> pa.Array:
    """Return a value of `SUMS` for the whole shard, and for its part of each cluster.

    Parameters
    ----------
    score_bounds, welfare_bounds, cluster_bounds
        Each reseller's part of the arm's bounds, and of the bound on its cluster's welfare.
    parts
        Over how many shards its clusters are spread.
    """
    sides = [
        (one.pairs, _by_product(shard, one, is_top))
        for one, is_top in ((entries, False), (top, True))
    ]
    by_reseller = _by_reseller(shard, entries) | {
        "score_bound": score_bounds,
        "welfare_bound": welfare_bounds,
        "cluster_bound": cluster_bounds,
    }
    arm = shard.table["arm"][0].as_py() if shard.has("arm") else None

    def row(cluster: int, members: np.ndarray, tested: Mapping[str, float]) -> dict[str, Any]:
        chosen = [pairs.places_of(members) for pairs, _ in sides]
        listed = [pairs.products[at] for (pairs, _), at in zip(sides, chosen, strict=True)]
        # Only the products that these lists hold, since a catalogue can be far wider.
        products = np.flatnonzero(np.bincount(np.concatenate(listed)))
        by_product = {
            name: np.bincount(held, values[places], len(shard.data))[products]
            for (_, figures), places, held in zip(sides, chosen, listed, strict=True)
            for name, values in figures.items()
        }
        totals = {name: values[members].sum() for name, values in by_reseller.items()}
        sums = Sums({**totals, **tested}, by_product, products)
        return {"arm": arm, "shard": shard.number, "cluster_id": cluster} | sums.as_row()

    clusters, rows, all_tested = shard.column("cluster_id"), [], Counter[str]()
    for cluster in np.unique(clusters).tolist():
        members = np.flatnonzero(clusters == cluster)
        tested = _test_pairs(shard, entries.pairs, members, parts)
        all_tested.update(tested)
        rows.append(row(cluster, members, tested))
    return pa.array([row(WHOLE, np.arange(shard.size), all_tested), *rows], SUMS)


def _test_pairs(shard: Shard, lists: PairSet, members: np.ndarray, parts: int) -> dict[str, float]:
    """Count the ordered pairs of a cluster's `members`, and those that fail EF1 and EQ1."""
    own, pairs = lists.take(members), len(members) * (len(members) - 1.0)
    allocation = Allocation(own.resellers, own.products.astype(np.int64))
    utilities = shard.utilities(members, lifted=False)
    ef1, eq1, sampled = pair_failures(utilities, allocation, shard.config.seed, parts)
    # A shard has a random part of its cluster, so its pairs are a sample.
    return {"ef1": ef1 * pairs, "eq1": eq1 * pairs, "pairs": pairs, "sampled": sampled or parts > 1}


def _changes(shard: Shard, lists: PairSet, placed: np.ndarray | None) -> dict[str, np.ndarray]:
    """Count, for the base's resellers: entries, new ones, and places that no old one could fill."""
    if not shard.has("previous"):
        names = "entries", "new", "new_placed", "vacant", "newcomers_entries"
        return dict.fromkeys(names, np.zeros(shard.size))
    known, previous = shard.column("previous_cluster") >= 0, shard.pairs("previous")
    resellers, lengths = lists.resellers, np.diff(lists.starts)
    is_new = ~previous.holds(resellers, lists.products)
    new, new_placed = (
        np.bincount(resellers[marked], minlength=shard.size)
        for marked in (is_new, is_new & (placed is not None and placed > 0))
    )
    lawful = pairs_of(pinned_lists(shard.limits(), shard.rules, shard.steady))
    staying = np.bincount(lawful[0][previous.holds(*lawful)], minlength=shard.size)
    return {
        "entries": lengths * known,
        "new": new * known,
        "new_placed": new_placed * known,
        "vacant": np.clip(lengths - staying, new_placed, new) * known,
        "newcomers_entries": lengths * ~known * (not shard.idle),
    }
