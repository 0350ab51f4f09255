"""Resellers' histories as arrays, and what they amount to on a given day.

Everything here treats each reseller alone, so no result depends on how resellers are batched.
"""

from dataclasses import dataclass

import numpy as np

# An event is one integer: product, then day, then whether it is only a click.
DAY_SHIFT, PRODUCT_SHIFT = 1, 24
#: Added to days since 1970, so that none is negative.
DAY_OFFSET = 2**20

HALF_LIFE = 90.0
SHORT_HALF_LIFE = 21.0
# The longest ago that the last event is taken to be.
_LONG_AGO = 365


@dataclass(frozen=True, eq=False)
class Events:
    """The distinct days on which resellers bought or clicked products, sorted.

    `keys` has one stable hash for each reseller; the other arrays have one entry an event. A click
    has 0 `units`, which are there only if they are learned.
    """

    keys: np.ndarray
    rows: np.ndarray
    products: np.ndarray
    days: np.ndarray
    clicks: np.ndarray
    units: np.ndarray | None = None

    @classmethod
    def decode(cls, keys: np.ndarray, lengths: np.ndarray, codes: np.ndarray) -> "Events":
        """Unpack each reseller's sorted event codes, given end to end."""
        days = ((codes & (2**PRODUCT_SHIFT - 1)) >> DAY_SHIFT) - DAY_OFFSET
        rows = np.repeat(np.arange(len(keys)), lengths)
        return cls(keys, rows, codes >> PRODUCT_SHIFT, days, (codes & 1).astype(bool))

    def where(self, kept: np.ndarray) -> "Events":
        """Return the events that the mask marks."""
        columns = self.rows[kept], self.products[kept], self.days[kept], self.clicks[kept]
        return Events(self.keys, *columns, None if self.units is None else self.units[kept])

    def bought(self, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct pairs bought from day `start` until before `end`."""
        chosen = ~self.clicks & (start <= self.days) & (self.days < end)
        codes = _distinct(self.rows[chosen] << 32 | self.products[chosen])
        return codes >> 32, codes & (2**32 - 1)


@dataclass(frozen=True, eq=False)
class History:
    """Each reseller's pairs with any event before some day; reseller i's start at `starts[i]`.

    `bought`, `bought_lately` and `clicked` count days, the older ones for less. So do
    `active_days` and `active_lately`, which like `idle_days` have one entry a reseller.
    `last_days` has the day of each pair's last event.
    """

    keys: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    products: np.ndarray
    last_days: np.ndarray
    times_bought: np.ndarray
    bought: np.ndarray
    bought_lately: np.ndarray
    clicked: np.ndarray
    active_days: np.ndarray
    active_lately: np.ndarray
    idle_days: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """How many products each reseller has bought or clicked."""
        return np.diff(self.starts)

    def by_reseller(self, values: np.ndarray) -> np.ndarray:
        """Sum one value a pair for each reseller."""
        return np.bincount(self.rows, values, len(self.keys))

    def find(self, rows: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the place of each given pair, or -1 if it has no history."""
        known, wanted = np.append(self.rows << 32 | self.products, 2**62), rows << 32 | products
        places = np.searchsorted(known, wanted)
        return np.where(known[places] == wanted, places, -1)

    def evidence(self, click_weight: float) -> np.ndarray:
        """How strongly each pair shows that the reseller sells the product."""
        return self.bought + click_weight * self.clicked


def _distinct(codes: np.ndarray) -> np.ndarray:
    """Many times faster than NumPy's own, which hashes. No code may be negative."""
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) != 0]


def decay(ages: np.ndarray, half_life: float) -> np.ndarray:
    """Return what events of these ages, in days, still count for."""
    return np.exp2(-np.minimum(ages / half_life, 40))


def history_before(events: Events, day: int) -> History:
    """Sum up the events before `day`."""
    kept = events.days < day
    rows, products, clicks = events.rows[kept], events.products[kept], events.clicks[kept]
    ages, size = day - 1 - events.days[kept], len(events.keys)
    first = np.diff(rows << 32 | products, prepend=-1) != 0
    pair = np.cumsum(first) - 1
    slow, fast = decay(ages, HALF_LIFE), decay(ages, SHORT_HALF_LIFE)
    visits = _distinct(rows[~clicks] << 32 | ages[~clicks])
    visitors, visit_ages = visits >> 32, visits & (2**32 - 1)
    idle = np.full(size, _LONG_AGO)
    np.minimum.at(idle, rows, ages)

    def by_pair(values: np.ndarray) -> np.ndarray:
        return np.bincount(pair, values).astype(np.float64)

    return History(
        keys=events.keys,
        starts=np.searchsorted(rows[first], np.arange(size + 1)),
        rows=rows[first],
        products=products[first],
        last_days=day - 1 - ages[np.roll(first, -1)],
        times_bought=by_pair(~clicks),
        bought=by_pair(slow * ~clicks),
        bought_lately=by_pair(fast * ~clicks),
        clicked=by_pair(slow * clicks),
        active_days=np.bincount(visitors, decay(visit_ages, HALF_LIFE), size),
        active_lately=np.bincount(visitors, decay(visit_ages, SHORT_HALF_LIFE), size),
        idle_days=idle,
    )
