"""Learn expertise from the logs: fit on a sample at the driver, and profile every reseller."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.expertise.als import fit_als
from fairalloc.expertise.blend import Factorisation
from fairalloc.expertise.events import daily_counts, read_events
from fairalloc.expertise.forecast import Forecast, fit_forecast
from fairalloc.expertise.frames import PROFILE_SCHEMA, Learned, collect_sample, write_profiles
from fairalloc.expertise.history import History
from fairalloc.expertise.logistic import fit_logistic
from fairalloc.inputs.read import Inputs
from fairalloc.settings.expertise import Expertise

_EVENTS_PER_SAMPLED_RESELLER = 25


def learn_expertise(
    inputs: Inputs, resellers: DataFrame, settings: Expertise, list_length: int, seed: int
) -> Learned:
    """Fit on a bounded sample of `resellers` (from `reseller_events`), and apply to all."""
    count, total = resellers.agg(F.count("*"), F.sum(F.size("events"))).collect()[0]
    daily, products = daily_counts(resellers), inputs.products
    share = settings.sample_resellers * min(1 / count, _EVENTS_PER_SAMPLED_RESELLER / total)
    events = read_events(collect_sample(resellers, share))

    def factorise(history: History, start: np.ndarray | None) -> Factorisation:
        if settings.model == "als":
            return fit_als(history, len(products), settings, seed, start)
        return fit_logistic(resellers.sparkSession, history, len(products), settings, seed)

    fitted = fit_forecast(events, daily, products, factorise, settings, list_length, seed)
    description = {"kind": settings.model, "link": "sigmoid", "calibrated": fitted.calibrated}
    model, profiles = fitted.forecast.model(), _profiles(resellers, fitted.forecast)
    return Learned(model, profiles, count, description, fitted.backtest, fitted.warnings)


def _profiles(resellers: DataFrame, forecast: Forecast) -> DataFrame:
    shared = resellers.sparkSession.sparkContext.broadcast(forecast)

    def profile(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield write_profiles(batch, shared.value.profiles(read_events(batch)))

    return resellers.mapInArrow(profile, PROFILE_SCHEMA)
