"""Fit a forecast to a sample of resellers, and test the same recipe on the log's last horizon.

A forecast for one day is calibrated on the days just before it, with signs from before those. So
three days matter: the log's end, one horizon earlier, and two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fairalloc.expertise.backtest import backtest
from fairalloc.expertise.blend import (
    Blend,
    Factorisation,
    Features,
    Snapshot,
    product_features,
    rough_blend,
)
from fairalloc.expertise.calibration import calibrate
from fairalloc.expertise.history import Events, History, history_before
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.names import Encoder, Namesakes, find_namesakes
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
    features: Features
    blend: Blend
    namesakes: Namesakes | None

    def model(self) -> ProductModel:
        """Return the products' side."""
        return ProductModel(self.blend.product_model(self.features).factors[: self.listable])

    def profiles(self, events: Events) -> Profiles:
        """Return the side of the resellers behind `events`."""
        events = replace(events, days=np.minimum(events.days, self.day - 1))  # later clicks count
        resellers = self.features.of_resellers(history_before(events, self.day))
        profiles = self.blend.profiles(self.features, resellers)
        if self.namesakes is not None:
            profiles = self.namesakes.boosted(profiles, resellers.history)
        kept = profiles.history < self.listable
        starts = np.append(0, np.cumsum(kept))[profiles.starts]
        return Profiles(
            profiles.factors, starts, profiles.history[kept], profiles.adjustments[kept]
        )


@dataclass(frozen=True, eq=False)
class Fitted:
    """A forecast, and what the run should say of it."""

    forecast: Forecast
    calibrated: bool
    backtest: dict[str, Any] | None
    warnings: list[str]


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
) -> Fitted:
    """Fit on the sampled resellers' `events`, and on everyone's `daily` counts.

    `products` has a ``name`` and a ``category``. Those after the first `listable` only teach.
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
        features = product_features(factorisation, trends, categories, settings.model == "als")
        snapshots[day] = Snapshot(day, trends, features, features.of_resellers(history))

    def blend_for(day: int) -> Blend | None:
        then, rng = snapshots[day - window(day)], np.random.default_rng(seed)
        blend = calibrate(events, daily, then, snapshots[day], rng)
        return blend and replace(blend, intercept=blend.intercept + np.log(horizon / window(day)))

    now, blend, tested, warnings = snapshots[end], blend_for(end), None, []
    if blend and len(days) > 1 and (earlier := blend_for(end - horizon)):
        tested = backtest(
            earlier, snapshots[end - horizon], events.bought(end - horizon, end), list_length
        )
        tested = tested and tested | {"start": date_of(end - horizon).isoformat(), "days": horizon}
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
    used = blend or rough_blend(now.features, now.resellers.history)
    features, fitted = now.features, now.features.factorisation.products.any(axis=1)
    new = ~fitted & ~now.trends.sold & (np.arange(len(products)) < listable)
    namesakes = find_namesakes(products, new, now.trends.popularity * fitted, encode)
    if namesakes is not None:
        features = replace(features, factors=namesakes.factors(features.factors))
    forecast = Forecast(end, listable, features, used, namesakes)
    return Fitted(forecast, blend is not None, tested, warnings)
