"""Infer from a finished run why each product is on one reseller's list, or is not.

A reseller's favourites are the best list that the rules allow it, were there no bounds on exposure.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run

PINNED = "pinned"
FAVOURITE = "a favourite"
STAND_IN = "next best, as a favourite is at its ceiling"
NEXT_BEST = "next best, as a favourite's category is full"
TURN = "for the product's turn"
FLOOR = "for the product's floor"
KEPT = "kept, as a change would gain too little"
CHOICE = "the algorithm's choice"

BLOCKED = "blocked"
NOT_SOLD = "not sold in this {}"
CATEGORY_FULL = "category full"
BEHIND_PINS = "its slot went to a pinned product"
CEILING = "at its ceiling"
DISPLACED = "its slot went to another product's floor"
SMALL_GAIN = "it would gain too little over a kept entry"
OUTRANKED = "not a favourite"
WITHDRAWN = "no longer on offer"


def exposure(products: pd.DataFrame) -> pd.Series:
    """Return the number of lists that count for each product's floor and ceiling."""
    return products.get("active_resellers", products["resellers"])


def steadiness(manifest: dict[str, Any]) -> float:
    """Return the ``min_gain`` that held entries in place, which is 0 without a base."""
    settings = manifest.get("settings", {})
    if manifest.get("base") and settings["allocation"].get("algorithm") == "nash_refine":
        return float(settings["stability"]["min_gain"])
    return 0.0


def judge(
    run: Run, name: str, entries: pd.DataFrame, active: bool
) -> tuple[pd.Series, pd.DataFrame]:
    """Give the reason for each of a reseller's `entries`, which are indexed by product.

    Returns
    -------
    why, others
        The others are the products off the list, best first, with a ``why``. A ``favourite`` is one
        that was left out, and one that is ``ruled_out`` would be a favourite but for the rules.
    """
    rules, products = StoredRules(run), run.products.set_index("product_id")
    products = products.assign(
        expertise=run.expertise([name]).iloc[0],
        units=run.units([name]).iloc[0],
        utility=run.utility([name]).iloc[0],
        kind=rules.categories,
        why=_closed(run, rules, name),
        full=(exposure(products) >= products["max_resellers"]).fillna(False) & active,
    )
    ranked = products.sort_values("utility", ascending=False, kind="stable")
    held, others = products.loc[entries.index], ranked.drop(entries.index)
    length, cap = run.manifest["bounds"]["max_products"], rules.cap or len(products)

    liked = Counter(held["kind"][entries["favourite"]])
    others["favourite"] = False
    for product, kind in others["kind"][(others["why"] == "") & (others["utility"] > 0)].items():
        if liked.total() >= length:
            break
        if kind < 0 or liked[kind] < cap:
            others.at[product, "favourite"] = True
            liked[kind] += 1
    why = _why_listed(run, entries, held, others, cap, active)

    among_best = others.index.isin(ranked.index[:length]) & (others["utility"] > 0)
    crowded = others["kind"].isin([kind for kind, n in liked.items() if kind >= 0 and n >= cap])
    favourite = others["favourite"]
    reasons = {
        CEILING: favourite & others["full"],
        DISPLACED: favourite & why.isin([FLOOR, TURN]).any(),
        SMALL_GAIN: favourite & (why == KEPT).any(),
        CHOICE: favourite,
        CATEGORY_FULL: crowded & (among_best | (liked.total() < length)),
        BEHIND_PINS: among_best & (why == PINNED).any(),
    }
    inferred = np.select(list(reasons.values()), list(reasons), OUTRANKED)
    others["why"] = others["why"].where(others["why"] != "", inferred)
    others["ruled_out"] = among_best & ~favourite & (others["why"] != OUTRANKED)
    return why, others[["name", "expertise", "units", "utility", "why", "favourite", "ruled_out"]]


def _closed(run: Run, rules: StoredRules, name: str) -> np.ndarray:
    """Name the rule that closes each product to the reseller, or give ``""``."""
    row = run.read("model/resellers", ["reseller_id", *rules.columns], [name])
    why = np.full(rules.products, "", object)
    for column, [key] in reversed(list(enumerate(rules.keys(row)))):
        why[~rules.offered(column, key, slice(None))] = NOT_SOLD.format(rules.match[column])
    why[rules.pairs(row, "blocked")[1]] = BLOCKED
    return why


def _why_listed(
    run: Run,
    entries: pd.DataFrame,
    held: pd.DataFrame,
    others: pd.DataFrame,
    cap: int,
    active: bool,
) -> pd.Series:
    """`held` has the products' rows for the `entries`."""
    offers = others[(others["why"] == "") & ~others["full"]]
    fitting = (offers["kind"] < 0) | ~(offers["kind"].map(held["kind"].value_counts()) >= cap)
    best_alike = held["kind"].map(offers.groupby("kind")["utility"].max())
    unbeaten = ~(entries["utility"] < np.fmax(best_alike, offers["utility"][fitting].max()))
    floors = held["min_resellers"]
    floored = ((exposure(held) <= floors) | (held["price"] > 0)) & (floors > 0) & active
    never = pd.Series(False, entries.index)
    stood = never
    if steadiness(run.manifest):
        stood = entries["since"].astype(str) < run.manifest["date"]
    reasons = {
        PINNED: entries.get("pinned", never),
        FAVOURITE: entries["favourite"],
        STAND_IN: unbeaten & (others["favourite"] & others["full"]).any(),
        TURN: floored & (held.get("unrounded_floor", floors) < 1),
        FLOOR: floored,
        NEXT_BEST: unbeaten & (cap < len(entries)),
        KEPT: stood,
    }
    found = np.select([one.to_numpy(bool) for one in reasons.values()], list(reasons), CHOICE)
    return pd.Series(found, entries.index, object)
