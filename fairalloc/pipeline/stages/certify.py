"""One last pass over the utilities: prove the bounds, and rank and describe the lists."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from fairalloc.allocation.constraints.rules import NOTHING, pairs_from
from fairalloc.allocation.market.bound import reseller_bounds
from fairalloc.allocation.market.prices import Prices
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.allocation.search.favourites import favourites
from fairalloc.errors import FairallocError
from fairalloc.expertise.frames import flatten
from fairalloc.expertise.similar import most_similar
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.output.sums import SUMS, Entries, entries_of, shard_sums
from fairalloc.pipeline.results import RESELLER_SCHEMA, Allocated, Certified, Plan
from fairalloc.pipeline.sharding.pool import edited
from fairalloc.pipeline.sharding.shard import Shard, as_list_array, order_within
from fairalloc.pipeline.sharding.stats import Arrays, map_shards
from fairalloc.pipeline.sharding.top_lists import TopListFinder

_SCHEMA = RESELLER_SCHEMA.append(pa.field("sums", SUMS))
# In each reseller's log utility: what the bound may give away to save scans, and to rounding.
_TOLERANCE, _ROUNDING = 1e-3, 1e-6


class _Proof(NamedTuple):
    """Prices to bound the lists at, with the score's terms or for Nash welfare alone."""

    prices: Prices
    terms: ScoreTerms | None


class _UnliftedBest:
    """Finds the most that each list could be `worth` without lift, under the first cap alone."""

    def __init__(self, shard: Shard) -> None:
        rules = shard.user_rules
        self._rules = rules._replace(groups=rules.groups[:1], caps=rules.caps[:1])
        self._pairs, self._lifts = shard.pairs("lifted"), flatten(shard.table["lifts"])[1]
        self._owners, self._lengths = self._pairs.resellers, shard.limits().max_products
        self.worth = np.zeros(shard.size)

    def watch(self, some: np.ndarray, rows: np.ndarray) -> None:
        own = slice(self._pairs.starts[some[0]], self._pairs.starts[some[-1] + 1])
        cells = self._owners[own] - some[0], self._pairs.products[own]
        lifted = rows[cells]
        rows[cells] = np.where(lifted < 0, lifted, lifted / self._lifts[own])
        best = favourites(rows, some, self._rules, self._lengths[some])
        values = np.where(best == NOTHING, 0, np.take_along_axis(rows, best, 1))
        self.worth[some], rows[cells] = values.sum(axis=1, dtype=np.float64), lifted


def certify(
    job: Context,
    plan: Plan,
    allocated: Allocated,
    day: int,
    top_ids: bool = False,
    campaigns: Sequence[str] = (),
) -> Certified:
    """Plan the pass, which runs when its rows are first used. `day` is the run's.

    Only with `top_ids` do the rows name the top lists' products. If `campaigns` were placed, the
    lists come with their ranks, and with each entry's number among those.
    """
    shards, edits, terms, stock = plan.shards, allocated.edits, plan.terms, plan.whole.stock
    proofs = {"score": _Proof(allocated.prices, terms)}
    # A second scan is dear on a large platform, where the top lists then bound the welfare. Under
    # several caps they are only greedy, and bound nothing.
    priced_welfare = terms is None or len(plan.sizes) <= 1 or len(plan.data.caps) > 1
    if lifted := plan.settings.lift.in_force:  # the prices are then for other utilities
        priced_welfare = False
    if terms is not None and priced_welfare:
        proofs["welfare"] = _Proof(allocated.prices, None)
    by_scope = allocated.scope_prices if plan.settings.allocation.scope == "cluster" else None
    clusters, scopes = shards.clusters, shards.scopes
    together = plan.idle == 0 or len(shards) == 1

    def finish(shard: Shard, arrays: Arrays) -> pa.Table:
        lists, own = edited(arrays, edits.get(shard.number, {})), dict(proofs)
        if by_scope is not None and not shard.idle and not lifted:
            own["scope"] = _Proof(by_scope[scopes[shard.number]], None)
        entries = replace(entries_of(shard, lists), placed=arrays.get("placed"))
        unlifted = _UnliftedBest(shard) if lifted else None
        top, bounds, paid = _prove(shard, entries, own, stock, unlifted)
        if not priced_welfare:
            most = unlifted.worth if unlifted else top.worth
            bounds["welfare"] = np.log(np.where(entries.worth > 0, most, 1)) + _ROUNDING
            paid["welfare"] = np.zeros(shard.size)
        welfare = "welfare" if "welfare" in bounds else "score"
        # A cluster without bounds of its own is held to the exposure that it gives each product.
        by_cluster = bounds.get("scope", bounds[welfare] - paid[welfare])
        parts = max(int((clusters == clusters[shard.number]).sum()), 1 + (not together))
        sums = shard_sums(shard, entries, top, bounds["score"], bounds[welfare], by_cluster, parts)
        numbers = arrays.get("campaigns", np.full(len(lists.products), NOTHING))
        names = pa.array(campaigns, pa.string()).take(pa.array(numbers, mask=numbers == NOTHING))
        rows = _reseller_rows(shard, entries, top, day, top_ids, names, arrays.get("ranks"))
        both = pa.concat_tables([rows, pa.table({"sums": sums})], promote_options="default")
        return both.select(_SCHEMA.names).cast(_SCHEMA)

    rows = job.cached(map_shards(shards, finish, _SCHEMA, allocated.lists))
    is_sums = F.col("reseller_id").isNull()
    return Certified(
        rows.where(~is_sums).drop("sums"), rows.where(is_sums).select("sums.*"), priced_welfare
    )


def _prove(
    shard: Shard,
    entries: Entries,
    proofs: dict[str, _Proof],
    stock: np.ndarray,
    unlifted: _UnliftedBest | None,
) -> tuple[Entries, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the top lists, and by proof each reseller's bound and what its own list is paid."""
    lists, owners, data = entries.pairs, entries.pairs.resellers, shard.data
    finder = None if shard.has("top") else TopListFinder(shard)
    sales = entries.expected_units * data.scored_revenue[lists.products]
    values = sales * entries.lift

    def watch(some: np.ndarray, rows: np.ndarray) -> None:
        # Rows are rounded otherwise than single pairs. The bound must be for the stored utilities.
        own = slice(lists.starts[some[0]], lists.starts[some[-1] + 1])
        rows[owners[own] - some[0], lists.products[own]] = values[own]
        if finder is not None:
            finder.watch(some, rows)
        if unlifted is not None:
            unlifted.watch(some, rows)

    if shard.idle:  # their lists don't count for floors and ceilings
        nothing = dict.fromkeys(["product", "supplier"], np.zeros(len(data)))
        proofs = {
            name: one._replace(prices=one.prices._replace(**nothing))
            for name, one in proofs.items()
        }
    earning, problem = entries.worth > 0, shard.problem(stock)
    found = reseller_bounds(problem, list(proofs.values()), _TOLERANCE, lists, earning, watch)
    bounds, paid = dict(zip(proofs, found + _ROUNDING, strict=True)), {}
    # A baseline can give lists of other lengths, of which the bounds say nothing.
    lengths = np.diff(lists.starts)
    valid = lengths == problem.limits.lengths.clip(lengths)
    for name, (prices, terms) in proofs.items():
        each = (prices.product + prices.supplier)[lists.products]
        # The products' and suppliers' weights would add a little more, which is not checked here.
        each += (terms.revenue_price if terms else 0) * values - prices.stock[
            lists.products
        ] * sales
        paid[name] = np.bincount(owners, each, shard.size)
        achieved = np.where(
            valid, np.log(np.where(earning, entries.lifted_worth, 1)) + paid[name], -np.inf
        )
        _check_bound(shard, achieved, bounds[name], np.bincount(owners, np.abs(each), shard.size))
    top = entries_of(shard, shard.pairs("top") if finder is None else finder.lists)
    # By rounding, or under several caps, a reseller's own list can be the better one. It then is
    # the top list, unless that would move the T by which the score was proven.
    fixed = proofs["score"].terms is not None and len(data.caps) > 1
    if not fixed and (better := valid & (entries.lifted_worth > top.lifted_worth)).any():
        sides = (lists, better[owners]), (top.pairs, ~better[top.pairs.resellers])
        resellers = np.concatenate([pairs.resellers[chosen] for pairs, chosen in sides])
        products = np.concatenate([pairs.products[chosen] for pairs, chosen in sides])
        top = entries_of(shard, pairs_from(resellers, products, shard.size))
    return top, bounds, paid


def _check_bound(shard: Shard, achieved: np.ndarray, bounds: np.ndarray, scale: np.ndarray) -> None:
    """Fail if a list does better than its bound, by more than the rounding of terms of `scale`."""
    for i in np.flatnonzero(~(achieved <= bounds + _ROUNDING * scale))[:1]:
        raise FairallocError(
            f"The list of reseller {shard.table['reseller_id'][i].as_py()!r} reaches "
            f"{achieved[i]:.9g}, above its proven bound of {bounds[i]:.9g}. That is a fault in "
            "fairalloc, so nothing was published. Please report it."
        )


def _reseller_rows(
    shard: Shard,
    entries: Entries,
    top: Entries,
    day: int,
    top_ids: bool,
    campaigns: pa.Array,
    ranks: np.ndarray | None,
) -> pa.Table:
    lists, ids = entries.pairs, shard.data.ids
    pairs, previous = (lists.resellers, lists.products), shard.pairs("previous")
    since = np.full(len(lists.products), day, np.int32)
    if (stayed := previous.holds(*pairs)).any():
        places = previous.places(pairs[0][stayed], pairs[1][stayed])
        since[stayed] = flatten(shard.table["since"])[1][places]
    assert shard.data.model is not None
    similar = most_similar(shard.data.model, lists, shard.pairs("sold"))
    by_entry = {
        "product_ids": ids.take(lists.products),
        "expertises": entries.expertise,
        "units": entries.units,
        "utilities": entries.utility,
        # By worth, so that a tie for the last place counts.
        "favourites": _as_good_as_one(entries, top),
        "pins": shard.user_rules.pinned.holds(*pairs),
        "kept": shard.pairs("kept").holds(*pairs),
        "since": since,
        "repeat": entries.repeat,
        "lift": entries.lift,
        "campaign": campaigns,
        "placed": np.zeros(len(since), bool) if entries.placed is None else entries.placed > 0,
        "similar_to": ids.take(pa.array(similar, mask=similar == NOTHING)),
    }
    order = order_within(lists, -entries.lifted if ranks is None else ranks)
    given = ("reseller_id", "cluster_id", "arm", "last_event")
    return pa.table(
        {name: shard.table[name] if shard.has(name) else pa.nulls(shard.size) for name in given}
        | {
            "active": np.full(shard.size, not shard.idle),
            "shortest": shard.shortest,
            "lost_to_stock": shard.lost_to_stock,
            "served": shard.lengths.ceilings > 0,
            "utility": entries.worth,
            "top_utility": top.worth,
            "top_lifted_utility": top.lifted_worth,
            "top_product_ids": as_list_array(top.pairs, ids.take(top.pairs.products))
            if top_ids
            else pa.nulls(shard.size),
        }
        | {name: as_list_array(lists, one.take(order)) for name, one in by_entry.items()}
    )


def _as_good_as_one(entries: Entries, others: Entries) -> np.ndarray:
    """Tell for each entry whether one of its reseller's `others` has the same utility."""
    starts, owners = others.pairs.starts, entries.pairs.resellers
    first, end, found = starts[owners], starts[owners + 1], np.zeros(len(owners), bool)
    for slot in range(np.diff(starts).max()):
        found |= (first + slot < end) & (
            others.lifted.take(first + slot, mode="clip") == entries.lifted
        )
    return found
