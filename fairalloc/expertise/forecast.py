"""Fit a forecast to a sample of resellers, and test the same recipe on the log's last horizon.

A forecast is calibrated on the horizon just before its day, with features from before that. So
features are computed for three days: the log's end, one horizon earlier, and two.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fairalloc.expertise.backtest import backtest
from fairalloc.expertise.blend import Blend, default_blend
from fairalloc.expertise.calibration import calibrate
from fairalloc.expertise.features import Factorisation, ProductFeatures, Snapshot, product_features
from fairalloc.expertise.history import Events, History, history_before
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.names import Encoder, NameNeighbours, find_neighbours
from fairalloc.expertise.season import Season
from fairalloc.expertise.trends import DailyCounts, trends_before
from fairalloc.inputs.values.times import date_of
from fairalloc.settings.expertise import Expertise

#: Fits factors to a history. It may start from the products' factors of an earlier day.
Factorise = Callable[[History, np.ndarray | None], Factorisation]


@dataclass(frozen=True, eq=False)
class Forecast:
    """All that is needed to profile any reseller, for the first `listable` products."""

    day: int
    listable: int
    features: ProductFeatures
    blend: Blend
    neighbours: NameNeighbours | None

    def model(self) -> ProductModel:
        """Return the products' side."""
        factors = self.blend.product_model(self.features).factors[: self.listable]
        return ProductModel(factors, embedding_size=self.features.factors.shape[1])

    def profiles(self, events: Events) -> Profiles:
        """Return the side of the resellers behind `events`."""
        # Clicks after the last purchase count as if they were on its day.
        events = replace(events, days=np.minimum(events.days, self.day - 1))
        resellers = self.features.of_resellers(history_before(events, self.day))
        profiles = self.blend.profiles(resellers)
        if self.neighbours is not None:
            profiles = self.neighbours.boosted(profiles, resellers.history)
        width = min(self.listable, profiles.adjustments.shape[1])
        return replace(profiles, adjustments=profiles.adjustments[:, :width])

    def newcomer(self) -> np.ndarray:
        """Return the factors of a reseller with no events."""
        none = np.zeros(0, np.int64)
        return self.profiles(Events.decode(np.zeros(1, np.int64), np.array([0]), none)).factors[0]


@dataclass(frozen=True, eq=False)
class Fitted:
    """A forecast, and what the run should say of it."""

    forecast: Forecast
    calibrated: bool
    backtest: dict[str, Any] | None
    warnings: list[str]
    season: float | None


def fit_forecast(
    events: Events,
    daily: DailyCounts,
    products: pd.DataFrame,
    listable: int,
    factorise: Factorise,
    encode: Encoder,
    settings: Expertise,
    list_length: int,
    seed: int,
    season: Season | None = None,
) -> Fitted:
    """Fit on the sampled resellers' `events`, and on everyone's `daily` counts.

    `products` has a ``name`` and a ``category``. Only the first `listable` can be listed.
    """
    bought_on, horizon = daily.days[~daily.clicks], settings.horizon_days
    # Days after the log's end hold no purchases to learn from, whatever --date says.
    start, end = int(bought_on.min()), int(bought_on.max()) + 1

    def window(day: int) -> int:
        return min(horizon, (day - start) // 2)

    days = [end, end - horizon] if window(end) == horizon else [end]
    categories = pd.factorize(products["category"])[0]
    snapshots: dict[int, Snapshot] = {}
    factors = None
    for day in sorted({*days, *(day - window(day) for day in days)}):
        history, trends = (
            history_before(events, day),
            trends_before(daily, len(products), listable, day),
        )
        factorisation = factorise(history, factors)
        factors = factorisation.products
        features = product_features(factorisation, trends, categories, settings.model != "als")
        snapshots[day] = Snapshot(day, trends, features, features.of_resellers(history))

    def season_on(day: int) -> float | None:
        if season is None:
            return None
        return season.factor(day, season.date if day == end else day, window(day))

    def blend_for(day: int) -> Blend | None:
        then, rng = snapshots[day - window(day)], np.random.default_rng(seed)
        if (blend := calibrate(events, daily, then, snapshots[day], rng)) is None:
            return None
        odds = horizon / window(day) * (season_on(day) or 1)
        return replace(blend, intercept=blend.intercept + np.log(odds))

    def test_on(day: int) -> dict[str, Any] | None:
        if len(days) == 1 or (earlier := blend_for(day)) is None:
            return None
        found = backtest(earlier, snapshots[day], events.bought(day, end), list_length)
        return found and found | {"start": date_of(day).isoformat(), "days": horizon}

    now, blend = snapshots[end], blend_for(end)
    features, fitted = now.products, now.products.factorisation.products.any(axis=1)
    new = ~fitted & ~now.trends.sold & (np.arange(len(products)) < listable)
    with ThreadPoolExecutor(1) as pool:  # the executors wait for both
        testing = blend and pool.submit(test_on, end - horizon)
        neighbours = find_neighbours(products, new, now.trends.popularity * fitted, encode)
    tested = testing.result() if testing else None
    warnings = season.warnings(end) if season else []
    if blend is None:
        warnings.append(
            "The log has too few purchases in its last days to calibrate on, so expertise ranks "
            "products but is not a probability."
        )
    elif window(end) < horizon:
        warnings.append(
            f"The log is shorter than twice expertise.horizon_days, so expertise was calibrated "
            f"on {window(end)} days and scaled up. That is too short for a back-test."
        )
    elif tested is None:
        warnings.append(
            f"The log is too short for a back-test: too little was bought before its last "
            f"{horizon} days to fit a forecast of them."
        )
    used = blend or default_blend(now.products)
    if neighbours is not None:
        features = replace(features, factors=neighbours.factors(features.factors))
    forecast = Forecast(end, listable, features, used, neighbours)
    return Fitted(forecast, blend is not None, tested, warnings, season_on(end) if blend else None)
