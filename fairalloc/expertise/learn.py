"""Learn expertise from the logs: fit twice, calibrate in between, and profile every reseller.

The first fit stops one horizon before the run's date, so the blend is calibrated and tested on
purchases that it has not seen. The second takes all the history.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import inheritable_thread_target
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.expertise.als import fit_als
from fairalloc.expertise.backtest import backtest
from fairalloc.expertise.blend import Blend, Features, product_features, rough_blend
from fairalloc.expertise.calibration import calibrate
from fairalloc.expertise.events import daily_counts, read_events
from fairalloc.expertise.frames import PROFILE_SCHEMA, Learned, collect_sample, write_profiles
from fairalloc.expertise.history import Events, History, history_before
from fairalloc.expertise.logistic import fit_logistic
from fairalloc.expertise.trends import Trends, trends_before
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import date_of
from fairalloc.settings.expertise import Expertise

_EVENTS_PER_SAMPLED_RESELLER = 25
_TESTED_ONE_IN = 5


def learn_expertise(
    inputs: Inputs, resellers: DataFrame, settings: Expertise, list_length: int, seed: int
) -> Learned:
    """Fit on a bounded sample of `resellers` (from `reseller_events`), and apply to all."""
    spark = resellers.sparkSession
    count, total = resellers.agg(F.count("*"), F.sum(F.size("events"))).collect()[0]
    daily = daily_counts(resellers)
    share = settings.sample_resellers * min(1 / count, _EVENTS_PER_SAMPLED_RESELLER / total)
    events = read_events(collect_sample(resellers, share))
    bought_on = daily.days[~daily.clicks]
    # Days after the log's end hold no purchases to learn from, whatever --date says.
    end = int(bought_on.max()) + 1
    window = min(settings.horizon_days, (end - int(bought_on.min())) // 2)
    products, categories = len(inputs.products), pd.factorize(inputs.products["category"])[0]
    fit = fit_als if settings.model == "als" else fit_logistic

    def fitted(day: int) -> tuple[History, Trends, Features]:
        history, trends = history_before(events, day), trends_before(daily, products, day)
        factorisation = fit(spark, history, products, settings, seed)
        features = product_features(factorisation, trends, categories, settings.model == "als")
        return history, trends, features

    with ThreadPoolExecutor(1) as pool:
        latest = pool.submit(inheritable_thread_target(spark)(fitted), end)
        blend, tested = None, None
        if window:
            blend, tested = _calibrated(
                events, *fitted(end - window), end, window, list_length, seed
            )
        history, _, features = latest.result()
    warnings, calibrated = [], blend is not None
    if blend is None:
        blend = rough_blend(features, history)
        warnings.append(
            "The log has too few purchases in its last days to calibrate on, so expertise ranks "
            "products but is not a probability."
        )
    elif window < settings.horizon_days:
        blend = replace(blend, intercept=blend.intercept + np.log(settings.horizon_days / window))
        warnings.append(
            f"The log is shorter than twice expertise.horizon_days, so expertise was calibrated "
            f"on {window} days and scaled up."
        )
    description = {"kind": settings.model, "link": "sigmoid", "calibrated": calibrated}
    profiles = _profiles(resellers, features, blend, end)
    return Learned(blend.product_model(features), profiles, count, description, tested, warnings)


def _calibrated(
    events: Events,
    history: History,
    trends: Trends,
    features: Features,
    end: int,
    window: int,
    list_length: int,
    seed: int,
) -> tuple[Blend | None, dict[str, Any] | None]:
    """Calibrate on most of the resellers known before the window, and test on the others."""
    resellers, bought = features.of_resellers(history), events.bought(end - window, end)
    known, held_out = history.sizes > 0, events.keys % _TESTED_ONE_IN == 0
    rng = np.random.default_rng(seed)
    blend = calibrate(features, resellers, trends, known & ~held_out, bought, rng)
    if blend is None:
        return None, None
    model, profiles = blend.product_model(features), blend.profiles(features, resellers)
    testers = np.flatnonzero(known & held_out)
    tested = backtest(model, profiles, history, trends, testers, bought, list_length)
    return blend, tested and tested | {"start": date_of(end - window).isoformat(), "days": window}


def _profiles(resellers: DataFrame, features: Features, blend: Blend, day: int) -> DataFrame:
    shared = resellers.sparkSession.sparkContext.broadcast(features)

    def profile(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            events = read_events(batch)
            events = replace(events, days=np.minimum(events.days, day - 1))  # later clicks count
            own = shared.value.of_resellers(history_before(events, day))
            yield write_profiles(batch, blend.profiles(shared.value, own))

    return resellers.mapInArrow(profile, PROFILE_SCHEMA)
