"""How much a campaign should deliver tonight, and how many views an entry will get."""

import math

import numpy as np
import pandas as pd

#: The platform's views are averaged over so many days.
VIEW_DAYS = 14
# A campaign aims to be done this share of its nights early. One of views also aims to have its last
# night to spare, if that is no more than the second share.
_EARLY, _SPARE_NIGHT = 0.08, 0.15
# Views that were expected, but whose log has not come yet, count for so many days.
_PENDING_DAYS = 2
# On its last night, a campaign of views asks for at most this share of its promise as a margin.
_LAST_MARGIN = 0.09
# The rate of all campaigns counts as so many views of a campaign's own. A day's weight fades so.
_POOLED_VIEWS, _FADE = 50, 0.8


def tonights_need(
    left: float, pending: float, promised: int, nights: int, of_nights: float, views: bool
) -> float:
    """Return what to deliver on the first of the remaining `nights`.

    Of what is `left` to deliver, the `pending` views are expected of days whose log is late.
    """
    if left <= 0:
        return 0.0
    early = max(_EARLY * of_nights, views * min(1, _SPARE_NIGHT * of_nights))
    need = (left - pending) / max(1, nights - early)
    if views and nights == 1:  # no later night can make up for a quiet day
        need += min(0.6 * left + 3 * math.sqrt(left), _LAST_MARGIN * promised)
    return max(need, 0.0)


def pending_views(deliveries: pd.DataFrame, day: int) -> pd.Series:
    """Return for each campaign the views that were expected of its last days without a log."""
    waiting = deliveries["views"].isna() & (deliveries["day"] >= day - _PENDING_DAYS)
    return deliveries[waiting].groupby("campaign")["expected_views"].sum()


def weekday_factor(daily: pd.DataFrame, day: int) -> float:
    """Return the platform's views on this day of the week ÷ those of an average day."""
    totals = daily.groupby("day")["views"].sum()
    alike = totals[(totals.index - day) % 7 == 0]
    return float(alike.mean() / totals.mean()) if len(alike) else 1.0


def view_rates(deliveries: pd.DataFrame, day: int, campaigns: pd.Index) -> np.ndarray:
    """Return for each campaign its real ÷ expected views, of late."""
    known = deliveries.dropna(subset=["views", "expected_views"])
    both = known[["views", "expected_views"]].mul(_FADE ** (day - known["day"]), axis=0)
    real, expected = both.groupby(known["campaign"]).sum().reindex(campaigns, fill_value=0).T.values
    pooled = (both["views"].sum() + _POOLED_VIEWS) / (both["expected_views"].sum() + _POOLED_VIEWS)
    return (real + _POOLED_VIEWS * pooled) / (expected + _POOLED_VIEWS)


def views_by_rank(daily: pd.DataFrame, lists: int, ranks: int) -> np.ndarray:
    """Return the views that an entry of an average list gets in a day, at each of the top `ranks`.

    `daily` has the platform's ``views`` by ``day`` and ``rank``, which is 0 where it is unknown.
    Without any, every list is taken to be opened daily. That errs towards too few entries, which
    the next nights make up for.
    """
    usual = 1 / np.log2(np.arange(ranks) + 2)
    if not daily["views"].sum():
        return usual
    counts = np.bincount(daily["rank"].clip(upper=ranks + 1), daily["views"], ranks + 2)
    views = counts[1 : ranks + 1] + (counts[0] + 1) * usual / usual.sum()
    return np.sort(views)[::-1] / (daily["day"].nunique() * max(lists, 1))
