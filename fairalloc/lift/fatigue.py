"""Count the weeks in which a pair was shown and not sold.

A week begins on the day that a pair is shown, and counts as ignored seven days later. So the count
is the same whether runs come nightly or weekly, and a day that is read twice changes nothing.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

WEEK = 7
#: One ignored week is forgiven for so many days in which the pair is not shown.
REST_DAYS = 21
MAX_WEEKS = 26
#: A day before any event.
NEVER = -(2**30)


class Fatigue(NamedTuple):
    """For each pair, the weeks `begun` since its last sale, and the day when the last one began."""

    begun: np.ndarray
    since: np.ndarray

    def weeks_ignored(self, day: int) -> np.ndarray:
        """Return the whole weeks that count against each pair on the morning of `day`."""
        rest = day - self.since.astype(np.int64) - WEEK
        return (self.begun - np.where(rest < 0, 1, rest // REST_DAYS)).clip(0)

    def matters(self, day: int) -> np.ndarray:
        """Tell for which pairs a week counts, or still may."""
        return (self.weeks_ignored(day) > 0) | ((self.begun > 0) & (day < self.since + WEEK))


def advance(
    before: Fatigue, last_sale: np.ndarray, showings: Iterable[tuple[int, np.ndarray]]
) -> Fatigue:
    """Add `showings`: for each day in rising order, the positions of the pairs that were shown.

    A sale wipes out the weeks that began up to its day, also if it is reported late.
    """
    begun = np.minimum(before.begun, -((last_sale - before.since.astype(np.int64)) // WEEK)).clip(0)
    since = np.where(begun > 0, before.since, NEVER)
    for day, shown in showings:
        new = shown[(day >= since[shown] + WEEK) & (day > last_sale[shown])]
        begun[new] = np.minimum(Fatigue(begun[new], since[new]).weeks_ignored(day) + 1, MAX_WEEKS)
        since[new] = day
    return Fatigue(begun, since)
