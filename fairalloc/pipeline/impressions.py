"""Read the days of ``[impressions]`` that the base has not seen, and notice those with none."""

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame

from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.text import counted

#: Where no run has counted the showings before, a night looks so many days back, and never further.
LOOK_BACK_DAYS = 56
# A day without impressions is read again for so long, in case they come late.
_RETRY_DAYS = 7


@dataclass(frozen=True, eq=False)
class Showings:
    """The impressions from `first_day` until the run's.

    Attributes
    ----------
    by_reseller, views
        As `Inputs.impressions` gives them.
    missing
        The recent days on which lists were served, but no impression is known.
    """

    by_reseller: DataFrame
    views: pd.DataFrame
    first_day: int
    missing: list[int]
    warnings: list[str]


def read_showings(
    inputs: Inputs, resellers: DataFrame, base: PreviousRun | None, needed_from: int
) -> Showings:
    """Read at least the day before the base's, which may have been incomplete then."""
    today, missing, served = day_number(inputs.date), [], range(0)
    first = min(needed_from, today - 1)
    if base is not None:
        missing = list(map(day_number, base.run.facts.days_without_impressions or ()))
        served = range(max(day_number(base.run.facts.date), today - LOOK_BACK_DAYS), today)
        first = min(
            first, served.start - 1, *(day for day in missing if day >= today - _RETRY_DAYS)
        )
    found = inputs.impressions(first, resellers)
    missing = sorted({*missing, *served}.difference(found.views["day"].tolist()))
    warnings = []
    if new := [date_of(day) for day in missing if day in served]:
        when = f"for {new[0]}" if len(new) == 1 else f"for {counted(len(new), 'day')} from {new[0]}"
        warnings.append(
            f"[impressions] has no rows {when} yet. Such a day tires no entry, and is left out of "
            "the measurement of lift. Check that the serving system still writes its log."
        )
    recent = [day for day in missing if day >= today - LOOK_BACK_DAYS]
    return Showings(found.by_reseller, found.views, first, recent, warnings)
