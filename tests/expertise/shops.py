"""Logs drawn from known rates, and forecasts fitted to them without Spark."""

import numpy as np
import pandas as pd

from fairalloc.expertise.als import fit_als
from fairalloc.expertise.forecast import fit_forecast
from fairalloc.expertise.history import Events
from fairalloc.expertise.names import by_words
from fairalloc.expertise.scores import score_all
from fairalloc.expertise.season import Season
from fairalloc.expertise.trends import DailyCounts
from fairalloc.settings.expertise import Expertise


def daily_rates(rng, resellers=600, products=120):
    """Uneven resellers and products, and a few favourites for each reseller."""
    rates = rng.lognormal(0, 1, (resellers, 1)) * rng.lognormal(0, 0.8, products)
    rates *= rng.gamma(0.3, 1 / 0.3, rates.shape)
    return 0.0015 * rates / rates.mean()


def draw_log(rng, rates, demand):
    """Return ``row``, ``product`` and ``day``; `demand` multiplies the rates of each day."""
    chances = -np.expm1(-rates[:, :, None] * np.asarray(demand))
    rows, products, days = np.nonzero(rng.random(chances.shape) < chances)
    return pd.DataFrame({"row": rows, "product": products, "day": days})


def fit(log, shape, names=None, categories=None, listable=None, encode=by_words, **settings):
    """Return what was fitted, and the events."""
    settings = Expertise(factors=8, **settings)
    columns = (log[name].to_numpy() for name in ("row", "product", "day"))
    events = Events(np.arange(shape[0]), *columns, np.zeros(len(log), bool))
    counts = log.groupby(["product", "day"]).size().reset_index().to_numpy().T
    daily = DailyCounts(counts[0], counts[1], np.zeros(counts.shape[1], bool), counts[2])
    products = pd.DataFrame({"name": names, "category": categories}, range(shape[1]))

    def factorise(history, start):
        return fit_als(history, shape[1], settings, 0, start)

    listable = listable or shape[1]
    season = Season(log.day.value_counts().to_dict(), log.day.max() + 1, settings.horizon_days)
    fitted = fit_forecast(
        *(events, daily, products, listable, factorise, encode, settings, 15, 0),
        season if settings.season else None,
    )
    return fitted, events


def expertise_of(fitted, events):
    return score_all(fitted.forecast.model(), fitted.forecast.profiles(events))
