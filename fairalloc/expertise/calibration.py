"""Fit the blend to what resellers went on to buy, and carry it over to a later day."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from fairalloc.expertise.blend import Blend, Snapshot
from fairalloc.expertise.history import Events
from fairalloc.expertise.trends import DailyCounts

#: Fewer purchases than this say too little about the weights.
MIN_PURCHASES = 30
_PER_STRATUM = 120_000
_PENALTY = 5.0
# A few stray rows of long ago don't make a log longer.
_STRAY_SHARE = 0.001

#: Pairs as row << 32 | product, and how many pairs each stands for.
Stratum = tuple[np.ndarray, np.ndarray]


def calibrate(
    events: Events, daily: DailyCounts, then: Snapshot, now: Snapshot, rng: np.random.Generator
) -> Blend | None:
    """Learn how the signs of `then` foretold the days until `now`, and return the blend for `now`.

    Returns None if too little was bought, or everything was.
    """
    known = then.resellers.history.sizes > 0
    rows, products = events.bought(then.day, now.day)
    bought = (rows << 32 | products)[known[rows] & then.trends.forecast[products]]
    if not MIN_PURCHASES <= len(bought) < known.sum() * then.trends.forecast.sum():
        return None
    return _levelled(_regress(then, bought, rng), daily, then, now, bought, rng)


def _regress(then: Snapshot, bought: np.ndarray, rng: np.random.Generator) -> Blend:
    """Fit a logistic regression over all pairs of the resellers and products known `then`.

    Pairs that were `bought`, pairs with a history, and all others are sampled apart and weighted
    back up.
    """
    from sklearn.linear_model import LogisticRegression  # workers need none of it

    history, sold = then.resellers.history, then.trends.forecast
    known = history.sizes > 0
    familiar = (history.rows << 32 | history.products)[sold[history.products]]
    strata = [
        _thin(bought, rng),
        _thin(familiar[~np.isin(familiar, bought, assume_unique=True)], rng),
        _fresh(then, known, sold, rng),
    ]
    pairs, weights = (np.concatenate(column) for column in zip(*strata, strict=True))
    outcomes = np.arange(len(pairs)) < len(strata[0][0])
    weights[~outcomes & np.isin(pairs, bought)] = 0
    table = then.features.table(then.resellers, *_split(pairs))
    centre, spread = table.mean(axis=0), np.maximum(table.std(axis=0), 1e-6)
    table -= centre
    table /= spread
    regression = LogisticRegression(solver="newton-cholesky", tol=1e-9, warm_start=True)
    # scikit-learn 1.10 replaces C with its inverse.
    named_alpha = "alpha" in regression.get_params()
    regression.set_params(**{"alpha": _PENALTY} if named_alpha else {"C": 1 / _PENALTY})
    rate = len(bought) / weights.sum()
    regression.coef_ = np.zeros((1, table.shape[1]))
    regression.intercept_ = np.log([rate / (1 - rate)])
    regression.fit(table, outcomes, weights)
    slopes = regression.coef_[0] / spread
    blend = Blend(slopes, float(regression.intercept_[0] - slopes @ centre), 0.0)
    newcomer = np.quantile(blend.reseller_bias(then.features, then.resellers)[known], 0.25)
    return replace(blend, newcomer=float(newcomer))


def _levelled(
    blend: Blend,
    daily: DailyCounts,
    then: Snapshot,
    now: Snapshot,
    bought: np.ndarray,
    rng: np.random.Generator,
) -> Blend:
    """Take out the drift between the two days.

    Counts grow with the log, so weights from `then` read a longer history as more demand. But the
    latest stretch that is as long as the log was `then` should lead to what that log led to: as
    many new pairs for each reseller, and as many repeats for each purchase. That sets one level for
    pairs with a history, and one for the others.
    """
    history, earlier = now.resellers.history, then.resellers.history
    since = min(daily.day_by_which(_STRAY_SHARE), then.day - 1) + now.day - then.day
    recent = history.last_days >= since
    seen = history.by_reseller(recent) > 0
    sold = daily.sold_between(since, now.day, len(now.trends.sold)) & now.trends.forecast
    growth = seen.sum() / np.count_nonzero(earlier.sizes)
    if not sold.any():
        return blend
    pairs = history.rows << 32 | history.products
    alike = seen[history.rows] & sold[history.products]

    def odds(stratum: Stratum) -> Stratum:
        table = now.features.table(now.resellers, *_split(stratum[0]))
        return table @ blend.weights + blend.intercept, stratum[1]

    lately, long_ago = (odds(_thin(pairs[alike & side], rng)) for side in (recent, ~recent))
    fresh = odds(_fresh(now, seen, sold, rng))
    if not now.features.blended:  # it knows nothing of a pair's history
        shift = _shift(growth * len(bought), lately, long_ago, fresh)
        return replace(blend, intercept=blend.intercept + shift)
    repeats = np.count_nonzero(earlier.find(*_split(bought)) >= 0)
    stock = (1 + daily.stock(now.day, since)) / (1 + daily.stock(then.day))
    again = _shift(stock * repeats, lately)
    shift = _shift(growth * (len(bought) - repeats) - _expected(again, long_ago), fresh)
    return replace(blend, intercept=blend.intercept + shift, again=again - shift)


def _expected(shift: float, *strata: Stratum) -> float:
    return sum(float(expit(odds + shift) @ weights) for odds, weights in strata)


def _shift(count: float, *strata: Stratum) -> float:
    """Return what to add to the strata's log-odds to expect `count` pairs; less if it is small."""

    def excess(shift: float) -> float:
        return _expected(shift, *strata) + _PENALTY * shift - count

    reach = 1 + abs(excess(0)) / _PENALTY
    return float(brentq(excess, -reach, reach, xtol=1e-9, maxiter=500))


def _split(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return pairs >> 32, pairs & (2**32 - 1)


def _thin(pairs: np.ndarray, rng: np.random.Generator) -> Stratum:
    kept = pairs if len(pairs) <= _PER_STRATUM else rng.choice(pairs, _PER_STRATUM, replace=False)
    return np.sort(kept), np.full(len(kept), len(pairs) / max(len(kept), 1))


def _fresh(
    day: Snapshot, resellers: np.ndarray, products: np.ndarray, rng: np.random.Generator
) -> Stratum:
    """Sample the pairs without a history, among the resellers and products of the two masks."""
    history = day.resellers.history
    rows, row_odds = _draw(resellers, history.by_reseller(history.bought), rng)
    columns, column_odds = _draw(products, day.trends.popularity, rng)
    pairs, first, times = np.unique(rows << 32 | columns, return_index=True, return_counts=True)
    fresh = history.find(*_split(pairs)) < 0
    return pairs[fresh], (times / (_PER_STRATUM * row_odds * column_odds)[first])[fresh]


def _draw(
    allowed: np.ndarray, activity: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw half evenly and half by `activity`; return the draws and the chance of each."""
    odds = allowed * (activity + activity[allowed].mean() + 1e-12)
    odds /= odds.sum()
    drawn = rng.choice(len(odds), _PER_STRATUM, p=odds)
    return drawn, odds[drawn]
