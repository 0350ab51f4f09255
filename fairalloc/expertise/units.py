"""The units that a pair moves within the horizon, given that it sells.

Their logarithm is the sum of an effect of the product, one of the reseller and one of the pair.
Each is a shrunk Huber mean over the horizons of the past, so one giant order moves it little. A
regression on the log's last horizon then turns the effects, with how they have moved of late and
how uneven the orders are, into expected units.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairalloc.expertise.history import HALF_LIFE, Events, decay
from fairalloc.expertise.model import ResellerUnits

# How far, in log units, one period can pull an effect.
_PULL = 1.5
# How many periods' worth of doubt holds back a product's or reseller's effect, and a pair's.
_DOUBT, _PAIR_DOUBT = 3.0, 1.0
# The second comes on top of the first, so the recent shift has a half-life of 30 days.
_HALF_LIFE, _RECENT_HALF_LIFE = 180.0, 36.0
# In the regression, a sale counts for at most this many times what the effects foretold, plus
# this share of all the money.
_SURPRISE, _LARGEST_SHARE = 3.0, 0.005
_PENALTY = 10.0
_MIN_SALES = 30
# The weights of the plain sum, for the features of the product, the reseller and the pair.
_PLAIN = np.array([1.0, 0, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0])
_PRODUCT, _RESELLER, _PAIR = slice(4), slice(4, 7), slice(7, None)


class _Sales(NamedTuple):
    """Each pair's row, product and purchases a horizon; each period's pair, units and age."""

    resellers: int
    rows: np.ndarray
    products: np.ndarray
    frequency: np.ndarray
    pairs: np.ndarray
    logs: np.ndarray
    ages: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Weights under which older periods count for less."""
        return decay(self.ages, _HALF_LIFE)

    @property
    def votes(self) -> np.ndarray:
        """Weights under which a pair counts for at most two, however often it was bought."""
        weights = self.weights
        return 2 * weights / (1 + np.bincount(self.pairs, weights))[self.pairs]

    def describe(
        self, groups: np.ndarray, values: np.ndarray, weights: np.ndarray, size: int, doubt: float
    ) -> np.ndarray:
        """Return a row for each group of periods: its mean, its recent shift and its unevenness."""
        means = _huber_means(groups, values, weights, size, doubt)
        rest = values - means[groups]
        recent = weights * decay(self.ages, _RECENT_HALF_LIFE)
        # Uneven orders have a mean far above their geometric mean.
        ratios = np.bincount(groups, weights * np.exp(np.minimum(rest, 2 * _PULL)), size)
        uneven = np.log((ratios + doubt) / (np.bincount(groups, weights, size) + doubt))
        return np.column_stack([means, _huber_means(groups, rest, recent, size, doubt), uneven])


@dataclass(frozen=True, eq=False)
class UnitsModel:
    """Each product's `effects`: its description, and the mean that its revenue suggests."""

    first_day: int
    day: int
    horizon: int
    effects: np.ndarray
    weights: np.ndarray
    level: float = 1.0

    def products(self) -> np.ndarray:
        """Return the units of each product for a typical reseller."""
        return (self.level * np.exp(self.effects @ self.weights[_PRODUCT])).astype(np.float32)

    def resellers(self, events: Events) -> ResellerUnits:
        """Return the factors of the resellers behind `events`, each from its own purchases."""
        sales = self._sales(events)
        own, pairs = self._features(sales)

        def factors(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.exp((table * weights).sum(axis=1)).astype(np.float32)

        return ResellerUnits(
            factors(own, self.weights[_RESELLER]),
            np.searchsorted(sales.rows, np.arange(sales.resellers + 1)),
            sales.products.astype(np.int32),
            factors(pairs, self.weights[_PAIR]),
        )

    def _sales(self, events: Events) -> _Sales:
        """Sum each pair's units by horizons, counted back from `day`."""
        assert events.units is not None
        kept = (events.units > 0) & (events.days < self.day) & (events.products < len(self.effects))
        rows, products, ages = (
            events.rows[kept],
            events.products[kept],
            self.day - 1 - events.days[kept],
        )
        new_pair = np.diff(rows << 32 | products, prepend=-1) != 0
        new_period = new_pair | (np.diff(ages // self.horizon, prepend=-1) != 0)
        pair = np.cumsum(new_pair) - 1
        span = decay(np.arange(max(1, self.day - self.first_day)), HALF_LIFE).sum()
        return _Sales(
            len(events.keys),
            rows[new_pair],
            products[new_pair],
            np.bincount(pair, decay(ages, HALF_LIFE)) * self.horizon / span,
            pair[new_period],
            np.log(np.bincount(np.cumsum(new_period) - 1, events.units[kept])),
            ages[new_period] // self.horizon * self.horizon,
        )

    def _features(self, sales: _Sales) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each reseller, and one for each pair."""
        rows = sales.rows[sales.pairs]
        rest = sales.logs - self.effects[sales.products[sales.pairs], 0]
        own = sales.describe(rows, rest, sales.votes, sales.resellers, _DOUBT)
        rest -= own[rows, 0]
        pairs = sales.describe(sales.pairs, rest, sales.weights, len(sales.rows), _PAIR_DOUBT)
        return own, np.column_stack([pairs, np.ones(len(pairs)), np.log1p(sales.frequency)])


def fit_units(events: Events, revenue: np.ndarray, horizon: int) -> UnitsModel:
    """Fit on a sample of resellers. Products beyond those with a `revenue` are passed over."""
    from sklearn.linear_model import PoissonRegressor  # workers need none of it

    assert events.units is not None
    bought = (events.units > 0) & (events.products < len(revenue))
    blank = UnitsModel(0, 0, horizon, np.zeros((len(revenue), 4)), _PLAIN)
    if not bought.any():
        return blank
    start, end = int(events.days[bought].min()), int(events.days[bought].max()) + 1
    now = _with_effects(replace(blank, first_day=start, day=end), events, revenue)
    window = min(horizon, (end - start) // 2)
    latest = now._sales(events.where(events.days >= end - (window or horizon)))
    # A log too short to hide any of it sets only the level.
    enough = window > 0 and len(latest.rows) >= _MIN_SALES
    then = _with_effects(replace(now, day=end - window), events, revenue) if enough else now
    sales = then._sales(events)
    own, pairs = then._features(sales)
    known, wanted = (
        np.append(sales.rows << 32 | sales.products, 2**62),
        latest.rows << 32 | latest.products,
    )
    places = np.searchsorted(known, wanted)
    history = pairs[np.minimum(places, len(pairs) - 1)] * (known[places] == wanted)[:, None]
    table = np.hstack([then.effects[latest.products], own[latest.rows], history])
    foretold = np.exp(table @ _PLAIN)
    worth = revenue[latest.products] + 1e-6 * (revenue.mean() or 1)
    most = _SURPRISE * foretold + _LARGEST_SHARE * (foretold @ worth) / worth
    units = np.minimum(np.exp(latest.logs), most)
    # Of strangers the effects say nothing, and a run lists few of them.
    chosen = np.isin(latest.rows, sales.rows) & np.isin(latest.products, sales.products)
    weights = _PLAIN
    if enough and chosen.sum() >= _MIN_SALES:
        table, units, foretold, worth = (one[chosen] for one in (table, units, foretold, worth))
        regression = PoissonRegressor(alpha=_PENALTY / len(units), solver="newton-cholesky")
        # The root of the money: large sales matter more, but a few must not decide.
        weights = _PLAIN + regression.fit(table, units / foretold, np.sqrt(worth * foretold)).coef_
    return replace(now, weights=weights, level=units @ worth / (np.exp(table @ weights) @ worth))


def _with_effects(model: UnitsModel, events: Events, revenue: np.ndarray) -> UnitsModel:
    """Fit the products' effects, shrunk towards a line: cheap things are bought by the box."""
    sales = model._sales(events)
    rows, products, votes = sales.rows[sales.pairs], sales.products[sales.pairs], sales.votes
    scale = np.log(revenue + 1e-3 * np.median(revenue[products]) + 1e-12)
    scale = scale.clip(scale[products].min(), scale[products].max())
    scale -= np.average(scale[products], weights=votes)
    prior, own = np.full(len(revenue), np.median(sales.logs)), np.zeros(sales.resellers)
    for _ in range(3):
        rest = (sales.logs - own[rows] - prior[products]).clip(-2 * _PULL, 2 * _PULL)
        slope = votes * scale[products] @ rest / (votes @ scale[products] ** 2 + _DOUBT)
        prior = prior + np.average(rest, weights=votes) + slope * scale
        rest = sales.logs - own[rows] - prior[products]
        effects = prior + _huber_means(products, rest, votes, len(revenue), _DOUBT)
        own = _huber_means(rows, sales.logs - effects[products], votes, sales.resellers, _DOUBT)
    rest = sales.logs - own[rows] - prior[products]
    table = sales.describe(products, rest, votes, len(revenue), _DOUBT)
    table[:, 0] += prior
    return replace(model, effects=np.column_stack([table, prior]))


def _huber_means(
    groups: np.ndarray, values: np.ndarray, weights: np.ndarray, size: int, doubt: float
) -> np.ndarray:
    """Return each group's mean, as if it also held a 0 of weight `doubt`."""
    means, mass = np.zeros(size), np.bincount(groups, weights, size) + doubt
    for _ in range(6):
        pulls = weights * (values - means[groups]).clip(-_PULL, _PULL)
        means += (np.bincount(groups, pulls, size) - doubt * means) / mass
    return means
