"""The season: how far the coming horizon will differ from the last, going by a year ago.

It needs only the number of purchases on each day, in the last weeks and in the same weeks of the
year before.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fairalloc.inputs.values.times import date_of

# Whole weeks, so that weekdays match.
_YEAR = 364
# A shop may close for this many days. A longer silence is a hole in the log.
_CLOSURE = 21
_MIN_PURCHASES = 30
# The years are compared over up to this many horizons, as one alone is noisy. A log that is
# barely a year long has to offer at least the fewest days.
_HORIZONS, _FEWEST_DAYS = 3, 14
# A move is ignored up to this share, or up to two standard errors of the counts if that is more.
_DEAD_ZONE = 0.05
# The prior's standard deviation, for the logarithm of a season's move.
_TYPICAL_MOVE = 0.2


def days_counted(horizon: int) -> list[range]:
    """Return the only days whose purchases matter, counted from the run's date."""
    back = _HORIZONS * horizon + _CLOSURE
    return [range(-_YEAR - back, horizon - _YEAR), range(-back, 0)]


@dataclass(frozen=True, eq=False)
class Season:
    """The number of `purchases` by day, for a run on the day `date`."""

    purchases: Mapping[int, int]
    date: int
    horizon: int

    def obstacle(self, end: int, start: int) -> str | None:
        """Say why a log that stops before `end` tells no season for the horizon from `start`."""
        horizon, then = self.horizon, end - _YEAR
        if start - end > _CLOSURE:
            return f"the log has no purchase since {date_of(end - 1)}"
        if start + horizon - _YEAR > end:
            return "expertise.horizon_days reaches a year ahead"
        if not self._span(then):
            return f"it needs a log that goes back to {date_of(then - min(horizon, _FEWEST_DAYS))}"
        for first in then - horizon, start - _YEAR, end - horizon:
            if self._counts(first, first + horizon).sum() < _MIN_PURCHASES:
                return f"too little was bought in the {horizon} days from {date_of(first)}"
        return None

    def warnings(self, end: int) -> list[str]:
        """Return what to tell the user, if the run's own forecast gets no season."""
        why = self.obstacle(end, self.date)
        return [f"expertise.season changes nothing, as {why}."] if why else []

    def factor(self, end: int, start: int, window: int) -> float | None:
        """Return what multiplies the odds of a sale in the horizon from `start`, if that is known.

        The forecast that it corrects was calibrated on the `window` days before `end`.
        """
        if self.obstacle(end, start):
            return None
        horizon, then = self.horizon, end - _YEAR
        span = self._span(then)
        recent, year_ago = self._counts(end - span, end), self._counts(then - span, then)
        ahead = self._counts(start - _YEAR, start - _YEAR + horizon).sum()
        lately = self._counts(end - window, end).sum() + 1
        move = np.log(ahead / horizon * recent.sum() / year_ago.sum() / (lately / window))
        growth = _growth(recent, year_ago, horizon)
        dead = max(_DEAD_ZONE, 2 * np.sqrt(1 / ahead + 1 / year_ago[-horizon:].sum()))
        move -= np.clip(move, min(growth, 0) - dead, max(growth, 0) + dead)
        # Trust last year as far as its days have matched this year's.
        misses = recent / recent.sum() - year_ago / year_ago.sum()
        noise = max(1, span / horizon) * misses @ misses
        return float(np.exp(move * _TYPICAL_MOVE**2 / (_TYPICAL_MOVE**2 + noise)))

    def _counts(self, start: int, end: int) -> np.ndarray:
        return np.array([self.purchases.get(day, 0) for day in range(start, end)], float)

    def _span(self, then: int) -> int:
        """Return how many days before `then` can be compared: whole horizons if possible, or 0."""
        horizon = self.horizon
        first = self.date + days_counted(horizon)[0].start
        for span in *range(_HORIZONS * horizon, 0, -horizon), *range(horizon, _FEWEST_DAYS - 1, -1):
            # The log must have begun by then, and a stray row of long before is no beginning.
            if self._counts(max(then - span - _CLOSURE, first), then - span + 1).any():
                return span
        return 0


def _growth(recent: np.ndarray, year_ago: np.ndarray, horizon: int) -> float:
    """Return how much of last year's move may have been growth or decline, as a logarithm.

    That is the year's mean rate, or more if the shop was then changing faster than it is now, as
    in its first months. It is never more than the whole year's.
    """
    yearly = np.log(recent.sum() / year_ago.sum())
    if (horizons := len(recent) // horizon) <= 1:  # too few days to tell
        return float(yearly)
    now, then = (
        np.log((days[-horizon:].sum() + 1) / (days[:horizon].sum() + 1)) / (horizons - 1)
        for days in (recent, year_ago)
    )
    # The move starts from the middle of the compared days, and ends in that of the next horizon.
    steeper = (then - now) * (horizons + 1) / 2
    mean_rate = yearly * horizon / _YEAR
    return float(np.clip(mean_rate + steeper, *sorted([mean_rate, yearly])))
