"""Which days a run uses."""

import datetime
import itertools
import statistics
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.rows import Rows, column
from fairalloc.inputs.stats import UNDATED, ReadStats
from fairalloc.inputs.values.times import DAY, date_of, day_number

_SHORTEST_GAP = 14
_RECENT_DAYS = 60
# Fewer unreadable rows say nothing about a day.
_FEWEST_BROKEN = 3


def today() -> int:
    """Return the latest date on any clock in the world."""
    return day_number((datetime.datetime.now(datetime.UTC) + datetime.timedelta(hours=14)).date())


@dataclass(frozen=True)
class TimeWindow:
    """The days from `start` up to but excluding `end`. If `open`, no date was asked for."""

    start: int
    end: int
    open: bool

    @classmethod
    def of(
        cls, days: Mapping[int, int], history_days: int | None, before: datetime.date | None
    ) -> "TimeWindow":
        """End `before` a date, or else after the last regular one of the `days` with purchases."""
        end = last_regular_day(days) + 1 if before is None else day_number(before)
        return cls(end - history_days if history_days else min(0, end), end, before is None)

    def purchases(self, rows: Rows, stats: ReadStats) -> Rows:
        """Keep the rows inside, and count the purchases outside. If `open`, keep late returns."""
        self._count(stats, "stray_date")
        time, returns = column(rows, "time"), column(rows, "units") < 0
        inside = (time < self.end * DAY) | returns if self.open else time < self.end * DAY
        return rows.filter((time >= self.start * DAY) & inside)

    def clicks(self, rows: DataFrame, stats: ReadStats) -> DataFrame:
        """Keep the clicks inside. If `open`, those since the last purchase move back to its day."""
        self._count(stats, "after_last_purchase")
        stats.adjusted["after_last_purchase"] = stats.set_aside.pop("after_last_purchase", 0)
        end = today() + 1 if self.open else self.end
        rows = rows.where(F.col("time").between(self.start * DAY, end * DAY - 1))
        return rows.withColumn("time", F.least("time", F.lit(self.end * DAY - 1)))

    def _count(self, stats: ReadStats, late: str) -> None:
        now = today()
        for day, count in stats.days.items():
            if day < self.start:
                stats.set_aside["before_window"] += count
            elif day >= self.end:
                reason = "future_date" if day > now else late
                stats.set_aside[reason if self.open else "on_or_after_date"] += count

    def warn_of_strays(self, stats: ReadStats) -> None:
        """Warn of the purchases that were set aside as dated too late."""
        if count := stats.set_aside["stray_date"] + stats.set_aside["future_date"]:
            stats.warnings.append(
                f"purchases: set aside {count:,} dated in the future or long after the rest, up to "
                f"{date_of(max(stats.days))}. The run is for {date_of(self.end)}. If those dates "
                "are right, give --date."
            )

    def broken_days(self, stats: ReadStats, last_day: int) -> dict[str, float]:
        """Return the share of unreadable rows on each of a log's last days that has some."""
        end = today() + 1 if self.open else self.end
        return {
            "in files without a readable date" if day == UNDATED else f"from {date_of(day)} on": (
                count / stats.dated[day]
            )
            for day, count in sorted(stats.broken.items())
            if count >= _FEWEST_BROKEN and (day == UNDATED or last_day <= day < end)
        }


def last_regular_day(days: Mapping[int, int]) -> int:
    """Return the last day with purchases, ignoring future dates and late typos.

    Purchases are typos if they follow a gap of over two weeks, and of over twice the longest recent
    gap, and are few: at most ten and a tenth of all others, or at most a tenth of a median day.
    """
    now = today()
    past = sorted(day for day in days if day <= now)
    last, late, rest = (past or [now])[-1], 0, sum(days[day] for day in past)
    for at in range(len(past) - 1, 0, -1):
        late, rest = late + days[past[at]], rest - days[past[at]]
        recent = past[max(at - _RECENT_DAYS, 0) : at]
        if late > max(min(10, rest / 10), statistics.median(days[day] for day in recent) / 10):
            break
        gaps = [2 * (b - a) for a, b in itertools.pairwise(recent) if b - a < 366]
        if past[at] - recent[-1] > max([_SHORTEST_GAP, *gaps]):
            last = recent[-1]
    return last
