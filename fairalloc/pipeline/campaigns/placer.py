"""Give the campaigns their places on one shard's lists."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fairalloc.allocation.constraints.rules import NOTHING, PairSet
from fairalloc.campaigns.placement import (
    FREE,
    Market,
    Offers,
    RankedLists,
    Slack,
    Target,
    claim,
    push,
)
from fairalloc.expertise.scores import Utilities
from fairalloc.lift.trial import draw
from fairalloc.pipeline.sharding.shard import Shard, order_within
from fairalloc.pipeline.sharding.stats import Arrays

#: For each campaign: what its claimed entries deliver, and all its entries with their expected
#: views. ``cost`` is the expected revenue that its ``moves`` took from the lists.
FIGURES = ("claimed", "entries", "expected_views", "moves", "cost")
#: A trial passes through so many groups of resellers.
TRIAL_GROUPS = 3
_TRIAL_PREFERENCE = 1e3
# New entries are first sought among this many lists of a shard, or so many for each that is needed.
_SAMPLE, _SAMPLE_PER_ENTRY, _MOST_CELLS = 4_000, 20, 8_000_000
# A reseller's attention is drawn towards the mean by as many views as this.
_PRIOR_VIEWS = 4


class Order(NamedTuple):
    """One running campaign.

    Attributes
    ----------
    need, views
        What the arm is to deliver tonight, and whether that is in expected views or in entries.
    trial_group
        For a launch, the group of resellers whose turn it is.
    """

    name: str
    products: np.ndarray
    max_rank: int
    need: float
    views: bool
    trial_group: int | None


class Free(NamedTuple):
    """What a scope's bounds leave free.

    `products` and `suppliers` have three rows: the entries that may come, those that may go, and
    those that may go as well if derived floors give way.
    """

    products: np.ndarray
    suppliers: np.ndarray
    stock: np.ndarray


class Placer:
    """One shard's lists while the campaigns take their places."""

    def __init__(
        self,
        shard: Shard,
        lists: RankedLists,
        orders: list[Order],
        free: Free,
        views: np.ndarray,
        money_prices: np.ndarray,
    ) -> None:
        self._shard, self._lists, self._orders, self._views = shard, lists, orders, views
        self._figures = {name: np.zeros(len(orders)) for name in FIGURES}
        self._free, supplier = free, shard.data.supplier.astype(np.int64)
        slack = Slack(*free.products[:2]), Slack(*free.suppliers[:2])
        self._market = Market(*slack, free.stock, np.zeros(len(supplier)), supplier, money_prices)
        self._attention = np.ones(shard.size)
        if shard.has("attention"):
            seen = shard.column("attention").astype(float)
            self._attention = (seen + _PRIOR_VIEWS) / (seen.mean() + _PRIOR_VIEWS)
        self._by_key = np.argsort(shard.column("key"), kind="stable")

    def place(self, needs: np.ndarray) -> None:
        """Serve all campaigns gently, and only then press harder for those that are short."""
        width, claimed = self._lists.items.shape[1], self._figures["claimed"]
        for attempt in range(3):
            if attempt == 2:  # the derived floors give way
                self._market.products.spare[:] += self._free.products[2]
                self._market.suppliers.spare[:] += self._free.suppliers[2]
            for k, order in enumerate(self._orders):
                if claimed[k] >= needs[k] - 1e-9:
                    continue
                target = self._target(order)
                claimed[k] = claim(self._lists, target, needs[k])
                ranks = [target.max_rank]
                if order.views:  # the foot of a list is seen so little that it takes many entries
                    ranks = [min(target.max_rank, max(3, width // 3)), target.max_rank, 1]
                targets = [target._replace(move_to=rank) for rank in dict.fromkeys(ranks)]
                if not attempt:
                    entries = needs[k] / target.by_rank[ranks[0] - 1] / self._shard.size
                    per_list = max(2, math.ceil(min(2 * entries, width)))
                    targets = [targets[0]._replace(per_list=per_list)]
                for one in targets:
                    claimed[k] += self._push(k, one, needs[k] - claimed[k])

    def _target(self, order: Order) -> Target:
        shard, width = self._shard, self._lists.items.shape[1]
        member, top = np.zeros(len(shard.data), bool), min(order.max_rank, width)
        member[order.products] = True
        weights = self._views[:width] if order.views else np.ones(width)
        attention = self._attention if order.views else np.ones(shard.size)
        preference, trial = np.ones(shard.size), order.trial_group is not None
        if trial:
            lots = draw(
                shard.column("key"), np.full(shard.size, zlib.crc32(order.name.encode())), 0
            )
            preference[(lots * TRIAL_GROUPS).astype(int) == order.trial_group] = _TRIAL_PREFERENCE
        by_rank = weights * (np.arange(width) < top)
        return Target(member, by_rank, attention, top, top, width + 1, trial, preference)

    def _push(self, k: int, target: Target, missing: float) -> float:
        if missing <= 1e-9:
            return 0.0
        lists, revenue, gained = self._lists, self._shard.data.revenue, 0.0
        before = lists.placed.sum(), self._market.added @ revenue
        for offers in self._offers(self._orders[k], missing / target.by_rank[target.move_to - 1]):
            gained += push(lists, self._shard.rules, self._market, target, offers, missing - gained)
            if gained >= missing - 1e-9:
                break
        self._figures["moves"][k] += lists.placed.sum() - before[0]
        self._figures["cost"][k] += before[1] - self._market.added @ revenue
        return gained

    def _offers(self, order: Order, entries: float) -> Iterator[Offers]:
        """Score the campaign's products for one sample of the lists after another."""
        size, products = self._shard.size, order.products
        step = max(_SAMPLE, math.ceil(min(_SAMPLE_PER_ENTRY * entries, size)))
        step = min(step, max(1, _MOST_CELLS // max(len(products), 1)))
        # Each campaign starts at other resellers, and at the same ones every night.
        everyone = np.roll(self._by_key, zlib.crc32(order.name.encode()) % size)
        for start in range(0, size * bool(len(products)), step):
            some, row = everyone[start : start + step], np.full(size, NOTHING)
            row[some] = np.arange(len(some))
            yield Offers(products, row, *_score(self._shard, some, products))

    def result(self) -> dict[str, Any]:
        """Return the lists sorted by product, as the other passes take them, and their figures."""
        lists, shard, figures = self._lists, self._shard, self._figures
        owners, slots = np.nonzero(np.arange(lists.items.shape[1]) < lists.length[:, None])
        order = np.lexsort((lists.items[owners, slots], owners))
        owners, slots = owners[order], slots[order]
        products, campaigns = lists.items[owners, slots], np.full(len(owners), NOTHING)
        views = self._attention[owners] * self._views[slots]
        by_product = np.argsort(products, kind="stable")
        starts = np.searchsorted(products[by_product], np.arange(len(shard.data) + 1))
        holders = PairSet(starts, by_product)
        for k, one in reversed(list(enumerate(self._orders))):
            own = holders.take(one.products).products
            own = own[(slots[own] < one.max_rank) & (not shard.idle)]
            campaigns[own] = k
            figures["entries"][k], figures["expected_views"][k] = len(own), views[own].sum()
        return figures | {
            "exposure": np.bincount(products, minlength=len(shard.data)) * (not shard.idle),
            "units": np.bincount(products, lists.units[owners, slots], len(shard.data)),
            "starts": np.append(0, np.cumsum(lists.length)),
            "products": products,
            "ranks": slots + 1,
            "due": lists.due[owners, slots],
            "campaigns": campaigns,
            "placed": lists.placed[owners, slots],
        }


def _score(shard: Shard, rows: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return utility × lift, and the expected units, of some resellers with some products."""
    data, model = shard.data, shard.data.model
    assert model is not None
    model = model.for_products(products)
    most = None if data.max_units is None else data.max_units[products]
    profiles = shard.profiles.take(rows).for_products(products, len(data))
    stream = Utilities(model, replace(profiles, lift=None), np.ones(len(products)), 0, most)
    expected = stream[np.arange(len(rows))]
    values = expected * data.revenue[products]
    if profiles.lift is not None:
        lift = profiles.lift.tocoo()
        values[lift.row, lift.col] *= lift.data
    return values, expected


def ranked_lists(shard: Shard, pairs: PairSet, arrays: Arrays) -> RankedLists:
    """Return lists by the ranks of an earlier round, or else by utility × lift."""
    cells, lengths = (pairs.resellers, pairs.products), np.diff(pairs.starts)
    longest, units = shard.limits().max_products, shard.expected_units(*cells)
    values = units * shard.data.revenue[pairs.products] * shard.utilities().lift(*cells)
    width = int(max(longest.max(), lengths.max(), 1))
    due = arrays.get("due", np.where(shard.rules.pinned.holds(*cells), width, FREE))
    placed = arrays.get("placed", np.zeros(len(units)))
    held = np.arange(width) < lengths[:, None]
    order = order_within(pairs, arrays.get("ranks", -values))

    def rows(column: np.ndarray, kind: type) -> np.ndarray:
        matrix: np.ndarray = np.zeros(held.shape, kind)
        matrix[held] = column[order]
        return matrix

    entries = rows(pairs.products, np.int32), rows(values, float), rows(units, float)
    return RankedLists(*entries, rows(due, np.int32), rows(placed, bool), lengths, longest)
