"""The logistic blend that turns factors, buying again, trends and activity into a probability.

Its features are of four kinds, so that the result stays compact: of the product, of the reseller,
the factors' score times something of the reseller, and of pairs with a history only.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fairalloc.expertise.history import History
from fairalloc.expertise.model import ProductModel, Profiles, dot_pairs
from fairalloc.expertise.trends import Trends


class Factorisation(Protocol):
    """A fitted collaborative filter."""

    @property
    def products(self) -> np.ndarray:
        """One row of factors for each product."""

    def resellers(self, history: History) -> np.ndarray:
        """Return one row of factors for each reseller."""


@dataclass(frozen=True, eq=False)
class ResellerFeatures:
    """Some resellers' factors, their own features, their score's multipliers, and their pairs'."""

    history: History
    factors: np.ndarray
    own: np.ndarray
    multipliers: np.ndarray
    pairs: np.ndarray


@dataclass(frozen=True, eq=False)
class Features:
    """The products' side of the features on one day. Unless `blended`, the score stands alone."""

    factorisation: Factorisation
    factors: np.ndarray
    own: np.ndarray
    blended: bool

    def of_resellers(self, history: History) -> ResellerFeatures:
        """Compute the resellers' side."""
        factors = self.factorisation.resellers(history)
        ones = np.ones((len(factors), 1))
        if not self.blended:
            return ResellerFeatures(history, factors, ones[:, :0], ones, ones[history.rows, :0])
        own = np.column_stack(
            [
                np.log(0.1 + history.active_days),
                np.log(0.1 + history.active_lately),
                np.log(0.1 + history.by_reseller(history.bought)),
                np.log(0.1 + history.by_reseller(history.bought_lately)),
                np.log1p(history.by_reseller(history.clicked)),
                np.log(7 + history.idle_days),
            ]
        )
        length = np.sqrt(dot_pairs(factors, factors, *[np.arange(len(factors))] * 2))
        multipliers = np.column_stack([ones, 1 / (length + 1e-6)])
        return ResellerFeatures(
            history, factors, own, multipliers, self._of_pairs(history, factors, own, multipliers)
        )

    def _of_pairs(
        self, history: History, factors: np.ndarray, own: np.ndarray, multipliers: np.ndarray
    ) -> np.ndarray:
        rows, bought = history.rows, history.times_bought > 0
        scores = dot_pairs(factors, self.factors, rows, history.products)
        return np.column_stack(
            [
                bought,
                np.log1p(history.bought),
                np.log1p(history.bought_lately),
                np.log(np.maximum(history.times_bought, 1)),
                history.bought / (0.5 + history.active_days[rows]),
                bought * scores,
                bought * scores * multipliers[rows, 1],
                bought * own[rows, 0],
                bought * own[rows, 2],
                bought * self.own[history.products, 1],
                bought * self.own[history.products, 2],
                ~bought,
                ~bought * scores * multipliers[rows, 1],
                np.log1p(history.clicked),
            ]
        )

    def table(
        self, resellers: ResellerFeatures, rows: np.ndarray, products: np.ndarray
    ) -> np.ndarray:
        """Return one row of features for each of the given pairs, in `Blend.weights`' order."""
        scores = dot_pairs(resellers.factors, self.factors, rows, products)
        places = resellers.history.find(rows, products)
        return np.hstack(
            [
                resellers.multipliers[rows] * scores[:, None],
                self.own[products],
                resellers.own[rows],
                resellers.pairs[places] * (places >= 0)[:, None],
            ]
        )


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What was known of the products and the sampled resellers on the morning of `day`."""

    day: int
    trends: Trends
    features: Features
    resellers: ResellerFeatures


def product_features(
    factorisation: Factorisation, trends: Trends, categories: np.ndarray, blended: bool
) -> Features:
    """Compute the products' side, with priors for the products that have no history.

    Such a product takes the mean factors of its category, and the trend of one of the category's
    slower sellers. `categories` has a number for each product, or -1.
    """
    factors, slow = factorisation.products.copy(), trends.features.copy()
    fitted = np.count_nonzero(factors, axis=1) > 0
    if blended:  # a factor's length is popularity, which the trends tell better
        factors /= np.maximum(np.linalg.norm(factors, axis=1, keepdims=True), 1e-9)
    _fill(factors, fitted, categories, lambda peers: peers.mean(axis=0))
    _fill(slow, trends.sold, categories, lambda peers: np.quantile(peers, 0.25, axis=0))
    own = np.maximum(trends.features, slow)
    return Features(factorisation, factors, own if blended else own[:, :0], blended)


def _fill(
    table: np.ndarray,
    known: np.ndarray,
    categories: np.ndarray,
    typical: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Give the other rows what is `typical` of the `known` in their category, or else of all."""
    if known.all() or not known.any():
        return
    table[~known] = typical(table[known])
    order = np.argsort(categories, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(categories[order])) + 1):
        if (peers := known[members]).any() and not peers.all():
            table[members[~peers]] = typical(table[members[peers]])


@dataclass(frozen=True, eq=False)
class Blend:
    """Fitted weights.

    `newcomer` is the bias of a reseller with no history, and `again` that of a pair with one.
    """

    weights: np.ndarray
    intercept: float
    newcomer: float
    again: float = 0.0

    def product_model(self, features: Features) -> ProductModel:
        """Return the products' side of the model."""
        start = 2 if features.blended else 1
        bias = _weigh(features.own, self.weights[start:]) + self.intercept
        factors = np.column_stack([features.factors, bias, np.ones(len(bias))])
        return ProductModel(factors.astype(np.float32))

    def profiles(self, features: Features, resellers: ResellerFeatures) -> Profiles:
        """Return the resellers' side of the model."""
        history = resellers.history
        bias = self.reseller_bias(features, resellers)
        bias[history.sizes == 0] = self.newcomer
        scaled = resellers.factors * _weigh(resellers.multipliers, self.weights)[:, None]
        pair_weights = self.weights[len(self.weights) - resellers.pairs.shape[1] :]
        return Profiles(
            np.column_stack([scaled, np.ones(len(bias)), bias]).astype(np.float32),
            history.starts,
            history.products.astype(np.int32),
            (_weigh(resellers.pairs, pair_weights) + self.again).astype(np.float32),
        )

    def reseller_bias(self, features: Features, resellers: ResellerFeatures) -> np.ndarray:
        """Return what each reseller's activity adds to all its scores."""
        start = resellers.multipliers.shape[1] + features.own.shape[1]
        return _weigh(resellers.own, self.weights[start:])


def rough_blend(features: Features, history: History) -> Blend:
    """Return plausible weights, for a log that is too small to fit any."""
    if not features.blended:
        return Blend(np.ones(1), 0.0, 0.0)
    resellers = features.of_resellers(history)
    scores, trends = np.array([0, 2.0]), np.array([0, 0, 0.5, 0])
    pairs = np.zeros(resellers.pairs.shape[1])
    pairs[[0, 1, -1]] = 1  # bought, how often, and clicked
    weights = np.concatenate([scores, trends, np.zeros(resellers.own.shape[1]), pairs])
    return Blend(weights, -4.0 - float((features.own @ trends).mean()), 0.0)


def _weigh(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply by the first `weights`, column by column, so that a row's batch doesn't matter."""
    total = np.zeros(len(table))
    for column, weight in zip(table.T, weights, strict=False):
        total += column * weight
    return total
