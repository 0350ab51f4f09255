"""Learn from the logs: fit on a sample at the driver, and profile every reseller."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import Batches, map_in_arrow
from fairalloc.expertise.als import fit_als
from fairalloc.expertise.encoder import SentenceEncoder
from fairalloc.expertise.events import daily_counts, known_products, read_events, season_of
from fairalloc.expertise.features import Factorisation
from fairalloc.expertise.forecast import Forecast, fit_forecast
from fairalloc.expertise.frames import (
    PROFILE_SCHEMA,
    UNITS_SCHEMA,
    Learned,
    collect_sample,
    profile_columns,
    sold_columns,
    units_columns,
)
from fairalloc.expertise.history import Events, History
from fairalloc.expertise.logistic import fit_logistic
from fairalloc.expertise.names import by_words
from fairalloc.expertise.units import UnitsModel, fit_units
from fairalloc.inputs.read import Inputs
from fairalloc.settings.expertise import Expertise

_EVENTS_PER_SAMPLED_RESELLER = 25


def learn_expertise(
    inputs: Inputs, resellers: DataFrame, settings: Expertise, list_length: int, seed: int
) -> Learned:
    """Fit on a bounded sample of `resellers` (from `reseller_events`), and apply to all."""
    name_model, pooling = settings.name_model, settings.name_pooling
    encode = SentenceEncoder(name_model, pooling) if name_model else by_words
    products, listable = known_products(inputs), len(inputs.products)
    daily = daily_counts(resellers, listable)
    count, events = _sample(resellers, settings)

    def factorise(history: History, start: np.ndarray | None) -> Factorisation:
        if settings.model == "als":
            return fit_als(history, len(products), settings, seed, start)
        return fit_logistic(history, len(products), settings, seed)

    season = season_of(inputs, settings)
    fitted = fit_forecast(
        events, daily, products, listable, factorise, encode, settings, list_length, seed, season
    )
    model, units = fitted.forecast.model(), None
    if settings.units == "learned":
        units = _fit_units(inputs, events, settings)
        model = replace(model, units=units.products())
    description = {
        "kind": settings.model,
        "link": "sigmoid",
        "calibrated": fitted.calibrated,
        "newcomer": fitted.forecast.newcomer().tolist(),
    }
    if season:
        description["season"] = fitted.season
    profiles = _profiles(resellers, listable, fitted.forecast, units)
    return Learned(model, profiles, count, description, fitted.backtest, fitted.warnings)


def with_sales(
    given: Learned, inputs: Inputs, resellers: DataFrame, settings: Expertise
) -> Learned:
    """Add what was sold, and any learned units, to the user's own scores.

    Their resellers need not be in the log.
    """
    units, nothing = None, {"events": F.array().cast("array<long>")}
    if settings.units == "learned":
        units = _fit_units(inputs, _sample(resellers, settings)[1], settings)
        nothing["amounts"] = F.array().cast("array<float>")
    rows = given.profiles.join(resellers.drop("key"), "reseller_id", "left").withColumns(
        {name: F.coalesce(name, empty) for name, empty in nothing.items()}
    )
    model = replace(given.model, units=units.products() if units else None)
    return replace(given, model=model, profiles=_profiles(rows, len(inputs.products), None, units))


def _sample(resellers: DataFrame, settings: Expertise) -> tuple[int, Events]:
    """Return the number of resellers, and the events of a sample of them."""
    count, total = resellers.agg(F.count("*"), F.sum(F.size("events"))).collect()[0]
    share = settings.sample_resellers * min(1 / count, _EVENTS_PER_SAMPLED_RESELLER / total)
    return count, read_events(collect_sample(resellers, share))


def _fit_units(inputs: Inputs, events: Events, settings: Expertise) -> UnitsModel:
    return fit_units(events, inputs.products["revenue"].to_numpy(float), settings.horizon_days)


def _profiles(
    resellers: DataFrame, listable: int, forecast: Forecast | None, units: UnitsModel | None
) -> DataFrame:
    """Replace each reseller's events with what the given models make of them."""
    shared = resellers.sparkSession.sparkContext.broadcast((forecast, units))

    def profile(batches: Batches) -> Iterator[pa.RecordBatch]:
        forecast, units = shared.value
        for batch in filter(len, batches):
            events = read_events(batch)
            kept = [name for name in batch.schema.names if name not in ("events", "amounts")]
            yield pa.record_batch(
                {name: batch[name] for name in kept}
                | (profile_columns(forecast.profiles(events)) if forecast else {})
                | sold_columns(events, listable)
                | (units_columns(units.resellers(events)) if units else {})
            )

    return map_in_arrow(resellers, profile, PROFILE_SCHEMA + (f", {UNITS_SCHEMA}" if units else ""))
