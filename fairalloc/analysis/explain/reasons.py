"""Infer from a finished run why each product is on one reseller's list, or is not.

The algorithms keep no record of their reasons. A reseller's favourites are its top list: the best
that the rules allow it, were there no floors, ceilings, stock or weights.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fairalloc.analysis.market import Market
from fairalloc.analysis.words import printable
from fairalloc.runs.rules import ResellerRules, StoredRules
from fairalloc.settings.rules import PAIR_RULES

_RULED = {rule.name: rule.reason for rule in PAIR_RULES}

# Why a product is on the list.
PINNED, KEPT_BEST = _RULED["pinned"], _RULED["kept"]
CAMPAIGN = "placed for the campaign {}"
FAVOURITE = "a favourite"
STAND_IN = "next best, as a favourite is {}"
WEIGHTS = "for the weights, as it has few other sales"
TURN = "for the product's turn"
FLOOR = "for the product's floor"
SUPPLIER_FLOOR = "for its supplier's floor"
NEXT_BEST = "next best, as a favourite's {} is full"
STEADY = "kept, as a change would gain too little"
CHOICE = "the algorithm's choice"

# Why it is not.
WITHDRAWN = "no longer on offer"
NO_LIST = "the reseller gets no list"
SOLD_OUT = "sold out"
DROPPED_PIN = "pinned, but short of stock"
NOT_SOLD = "not sold in this {}"
CEILING = "at its ceiling"
SUPPLIER_CEILING = "at its supplier's ceiling"
STOCK = "short of stock"
OUTWEIGHED = "the weights gave its slot to a product with fewer sales"
DISPLACED = "its slot went to another product's floor"
DISPLACED_BY_SUPPLIER = "its slot went to a supplier's floor"
DISPLACED_BY_CAMPAIGN = "its slot went to a campaign"
SMALL_GAIN = "it would gain too little over a kept entry"
CAPPED = "{} full"
BEHIND_PINS = "its slot went to a pinned product"
BEYOND_LENGTH = "beyond its own list length"
RESTING = "resting, as it was shown and not sold"
REPEAT = "counts less, as the reseller sells it anyway"
OUTRANKED = "not a favourite"


class Reasons:
    """The reasons for one reseller. All arrays are by product.

    Parameters
    ----------
    pairs
        The reseller's ``expertise``, ``units`` and ``utility``, the columns of `lift_of_pairs`, and
        whether the product is ``listed`` or a ``dropped_pin``.
        For its entries also ``favourite``, ``pinned``, ``kept``, ``placed_for`` (a campaign)
        and ``steady``, which means that the base had the entry and ``min_gain`` protects it.

    Attributes
    ----------
    favourite
        Whether it is on the top list.
    ruled_out
        Whether a rule or a rest keeps it off the top list, though it is among the reseller's best.
    why
        The reason for its entry, or for its absence.
    """

    def __init__(
        self,
        pairs: pd.DataFrame,
        market: Market,
        rules: StoredRules,
        own: ResellerRules,
        active: bool,
    ) -> None:
        self._pairs, self._market, self._rules, self._own = pairs, market, rules, own
        self._active = active
        self._utility = (pairs["utility"] * pairs["lift"]).to_numpy()
        self._listed = pairs["listed"].to_numpy()
        self.favourite = self._favourites()
        self._limits = self._limits_reached()
        self._weighted = self._weighted_top_list()
        entries = self._why_listed()
        self.why = np.where(self._listed, entries, self._why_absent(set(entries[self._listed])))
        rested = (pairs["utility"] * pairs["rested_lift"]).to_numpy()
        best = self._best(own.max_products) | self._best(own.max_products, rested)
        self.ruled_out = (best | (self.why == _RULED["withheld"])) & ~self._listed & ~self.favourite
        self.ruled_out &= ~np.isin(self.why, [OUTRANKED, REPEAT])

    def _best(self, count: int, values: np.ndarray | None = None) -> np.ndarray:
        """Mark the best products by utility × lift, or by other `values`, whatever the rules."""
        best = np.argsort(-(self._utility if values is None else values), kind="stable")[:count]
        return self._rules.mask(best) & (self._utility > 0)

    def _favourites(self) -> np.ndarray:
        """Trust the stored marks, which settle ties, and complete them from the top list."""
        marked = self._pairs["favourite"].to_numpy()
        top = self._rules.top_list(self._utility, self._own)
        missing = top[~self._listed[top] & (self._utility[top] > 0)]
        return marked | self._rules.mask(missing[: max(0, len(top) - marked.sum())])

    def _limits_reached(self) -> np.ndarray:
        """Name what keeps each product off one more list, or give ``""``."""
        products = self._market.products
        reached = {
            CEILING: products["at_ceiling"],
            SUPPLIER_CEILING: products["supplier_at_ceiling"],
        }
        if not self._active:  # an idle reseller's list counts for stock, but for no ceiling
            reached = {}
        units = (self._pairs["expertise"] * self._pairs["units"]).to_numpy()
        spare = products["stock"] - products["expected_units"]
        reached[STOCK] = (products["stock_price"] > 0) | (spare < units)
        return _first(reached, "")

    def _weighted_top_list(self) -> np.ndarray | None:
        """Mark the list that the weights alone would choose. None if they reorder nothing."""
        products, worth = self._market.products, self._utility[self._listed].sum()
        if not worth or not self._market.weighs_evenness:
            return None
        price = (products["money_price"] + products["stock_price"]).to_numpy()
        available = self._listed | (self._limits == "")
        scores = self._utility * (1 / worth + price) * available
        return self._rules.mask(self._rules.top_list(scores, self._own))

    def _full_caps(self, held: np.ndarray) -> dict[str, np.ndarray]:
        """For each cap, mark the products of the groups in which `held` leaves no room."""
        full: dict[str, np.ndarray] = {}
        for cap in self._rules.caps:
            groups, counts = np.unique(cap.codes[held], return_counts=True)
            crowded = np.isin(cap.codes, groups[(groups >= 0) & (counts >= cap.limit)])
            name = printable(cap.name)
            full[name] = crowded | full.get(name, False)
        return full

    def _unbeaten(self) -> np.ndarray:
        """Mark the entries in whose slot no better product could stand."""
        offers = self._own.open & ~self._listed & (self._limits == "")
        unbeaten, entries = np.zeros(len(offers), bool), np.flatnonzero(self._listed)
        for product in np.flatnonzero(self._listed & ~self.favourite):
            fitting = self._rules.fitting(entries[entries != product])
            unbeaten[product] = not (self._utility[offers & fitting] > self._utility[product]).any()
        return unbeaten

    def _why_listed(self) -> np.ndarray:
        products, pairs, unbeaten = self._market.products, self._pairs, self._unbeaten()
        left_out = self.favourite & ~self._listed
        placed = pairs["placed_for"]
        reasons = {CAMPAIGN.format(printable(name)): placed == name for name in placed.dropna()}
        reasons |= {PINNED: pairs["pinned"], KEPT_BEST: pairs["kept"], FAVOURITE: self.favourite}
        for limit in CEILING, SUPPLIER_CEILING, STOCK:
            reasons[STAND_IN.format(limit)] = unbeaten & (limit in self._limits[left_out])
        if self._weighted is not None:
            reasons[WEIGHTS] = self._weighted & ~unbeaten
        if self._active:
            reasons[TURN] = products["floor_binds"] & (products["unrounded_floor"] < 1)
            reasons[FLOOR] = products["floor_binds"]
            reasons[SUPPLIER_FLOOR] = products["supplier_floor_binds"]
        for name, full in self._full_caps(self._listed).items():
            reasons[NEXT_BEST.format(name)] = unbeaten & (full & left_out).any()
        return _first(reasons | {STEADY: pairs["steady"]}, CHOICE)

    def _why_absent(self, given: set[str]) -> np.ndarray:
        """`given` holds the reasons for the list's entries."""
        own, favourite = self._own, self.favourite
        if not own.max_products:
            return np.full(len(favourite), NO_LIST, object)
        reasons = {rule.reason: own.closed[rule] for rule in PAIR_RULES if rule in own.closed}
        for rule in self._rules.match:
            if rule in own.closed:
                reasons[NOT_SOLD.format(printable(rule))] = own.closed[rule]
        reasons[SOLD_OUT] = self._rules.sold_out
        reasons[DROPPED_PIN] = self._pairs["dropped_pin"].to_numpy()
        for limit in CEILING, SUPPLIER_CEILING, STOCK:
            reasons[limit] = favourite & (self._limits == limit)
        if self._weighted is not None:
            reasons[OUTWEIGHED] = favourite & ~self._weighted & (WEIGHTS in given)
        # Campaigns come last, so they took the slots of the best that the floors had left.
        left_out = favourite & ~self._listed & (_first(reasons, "") == "")
        placed = self._pairs["placed_for"][~favourite].count()
        reasons |= {
            DISPLACED_BY_CAMPAIGN: left_out & self._best(placed, self._utility * left_out),
            DISPLACED: favourite & bool({FLOOR, TURN} & given),
            DISPLACED_BY_SUPPLIER: favourite & (SUPPLIER_FLOOR in given),
            SMALL_GAIN: favourite & (STEADY in given),
            CHOICE: favourite,
        }
        # A cap is the cause if the top list took something worse, or stayed short.
        chosen = self._utility[favourite & ~self._pairs["pinned"].to_numpy()]
        worst = chosen.min(initial=np.inf) if favourite.sum() >= own.max_products else 0
        for name, full in self._full_caps(favourite).items():
            reasons[CAPPED.format(name)] = full & (self._utility > worst)
        reasons[BEHIND_PINS] = self._best(own.max_products) & (PINNED in given)
        if own.max_products < (usual := self._market.bounds.max_products):
            reasons[BEYOND_LENGTH] = self._best(usual)
        lift, rested, plain = (
            self._pairs[n].to_numpy() for n in ("lift", "rested_lift", "utility")
        )
        reasons[RESTING] = lift < rested
        reasons[REPEAT] = (rested < 1) & self._best(own.max_products, plain)
        return _first(reasons, OUTRANKED)


def _first(reasons: Mapping[str, np.ndarray | pd.Series], default: str) -> np.ndarray:
    """Give each product the first reason whose mask holds it."""
    masks = [np.asarray(mask, bool) for mask in reasons.values()]
    return np.array([*reasons, default], object)[np.select(masks, range(len(masks)), len(masks))]
