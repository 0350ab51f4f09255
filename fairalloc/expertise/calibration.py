"""Fit the blend to what resellers went on to buy."""

import numpy as np
from sklearn.linear_model import LogisticRegression

from fairalloc.expertise.blend import Blend, Features, ResellerFeatures
from fairalloc.expertise.trends import Trends

#: Fewer purchases than this say too little about the weights.
MIN_PURCHASES = 30
_PER_STRATUM = 120_000
_PENALTY = 5.0


def calibrate(
    features: Features,
    resellers: ResellerFeatures,
    trends: Trends,
    learners: np.ndarray,
    bought: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> Blend | None:
    """Fit a logistic regression over all pairs of `learners` (a mask) and products sold so far.

    Pairs that were then `bought`, pairs with a history, and all others are sampled apart and
    weighted back up. Returns None if too little was bought, or everything was.
    """
    history = resellers.history

    def codes(rows: np.ndarray, products: np.ndarray) -> np.ndarray:
        return (rows << 32 | products)[learners[rows] & trends.sold[products]]

    positive = codes(*bought)
    if not MIN_PURCHASES <= len(positive) < learners.sum() * trends.sold.sum():
        return None
    familiar = np.setdiff1d(codes(history.rows, history.products), positive)
    rows, row_odds = _draw(learners, history.by_reseller(history.bought), rng)
    products, product_odds = _draw(trends.sold, trends.popularity, rng)
    drawn = rows << 32 | products
    fresh = ~np.isin(drawn, np.concatenate([positive, familiar]))
    strata = [
        _thin(positive, rng),
        _thin(familiar, rng),
        (drawn[fresh], 1 / (_PER_STRATUM * row_odds * product_odds)[fresh]),
    ]
    pairs, weights = (np.concatenate(column) for column in zip(*strata, strict=True))
    table = features.table(resellers, pairs >> 32, pairs & (2**32 - 1))
    centre, spread = table.mean(axis=0), np.maximum(table.std(axis=0), 1e-6)
    table -= centre
    table /= spread
    regression = LogisticRegression(solver="newton-cholesky", tol=1e-9, warm_start=True)
    # scikit-learn 1.10 replaces C with its inverse.
    named_alpha = "alpha" in regression.get_params()
    regression.set_params(**{"alpha": _PENALTY} if named_alpha else {"C": 1 / _PENALTY})
    rate = len(positive) / weights.sum()
    regression.coef_ = np.zeros((1, table.shape[1]))
    regression.intercept_ = np.log([rate / (1 - rate)])
    regression.fit(table, np.arange(len(pairs)) < len(strata[0][0]), weights)
    slopes = regression.coef_[0] / spread
    blend = Blend(slopes, float(regression.intercept_[0] - slopes @ centre), 0.0)
    newcomer = np.quantile(blend.reseller_bias(features, resellers)[learners], 0.25)
    return Blend(blend.weights, blend.intercept, float(newcomer))


def _thin(pairs: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    kept = pairs if len(pairs) <= _PER_STRATUM else rng.choice(pairs, _PER_STRATUM, replace=False)
    return kept, np.full(len(kept), len(pairs) / max(len(kept), 1))


def _draw(
    allowed: np.ndarray, activity: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw half evenly and half by `activity`; return the draws and the chance of each."""
    odds = allowed * (activity + activity[allowed].mean() + 1e-12)
    odds /= odds.sum()
    drawn = rng.choice(len(odds), _PER_STRATUM, p=odds)
    return drawn, odds[drawn]
