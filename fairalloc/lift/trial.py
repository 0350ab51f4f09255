"""A week's random test: which wanted pairs are withheld, and what both sides then sold."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fairalloc.lift.estimate import SUMS, moments
from fairalloc.lift.kinds import WEEKS

#: What tells the rows of ``lift_weeks`` apart, within one week.
GROUPS = ["withhold", "repeat", "weeks_ignored", "withheld"]
# In ``sales``, one day counts for at most so many times the units that were predicted of a sale.
_LARGEST_SALE = 4


class Wanted(NamedTuple):
    """The pairs of a test.

    Attributes
    ----------
    kinds, withhold, withheld
        A pair's kind at the test's start, its chance of being withheld, and whether it was.
    chances, units
        Its chance of a sale within the test's days, and the units predicted of that sale.
    revenue
        For each unit of its product.
    listed, ranks
        The share of those days on which it was listed, and its first rank among the tested pairs.
    """

    kinds: np.ndarray
    withhold: np.ndarray
    withheld: np.ndarray
    chances: np.ndarray
    units: np.ndarray
    revenue: np.ndarray
    listed: np.ndarray
    ranks: np.ndarray | int = 1


def draw(keys: np.ndarray, products: np.ndarray, day: int) -> np.ndarray:
    """Return a uniform number from 0 to 1 for each pair, by its reseller's key and a test's day."""
    bits = _mix(_mix(keys.astype(np.uint64) + np.uint64(day)) + products.astype(np.uint64))
    return (bits >> np.uint64(11)) / 2.0**53


def tally(wanted: Wanted, sellers: np.ndarray, units: np.ndarray, by_units: bool) -> pd.DataFrame:
    """Return the `SUMS` of each group, for the `units` that pairs sold, each on one day.

    `sellers` has the positions of those pairs. Unless `by_units`, the forecast knows no units, so
    in ``sales`` each such day counts as one.
    """
    size, predicted = len(wanted.kinds), wanted.chances * wanted.units * wanted.revenue
    sales = np.minimum(units / wanted.units[sellers], _LARGEST_SALE) if by_units else None
    pairs = {
        "withhold": wanted.withhold,
        "repeat": wanted.kinds >= len(WEEKS),
        "weeks_ignored": WEEKS[wanted.kinds % len(WEEKS)],
        "withheld": wanted.withheld,
        "pairs": np.ones(size),
        "listed": wanted.chances * wanted.listed,
        "discounted": wanted.chances * wanted.listed / np.log2(wanted.ranks + 1.0),
        **moments("sales", wanted.chances, np.bincount(sellers, sales, size).astype(float)),
        **moments("revenue", predicted, np.bincount(sellers, units, size) * wanted.revenue),
    }
    return pd.DataFrame(pairs).groupby(GROUPS, as_index=False)[list(SUMS)].sum()


def _mix(bits: np.ndarray) -> np.ndarray:
    """Scramble 64 bits, as SplitMix64 does."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
