"""Which dates may set a run's date, which files can be passed over, and a broken last day."""

import datetime

import pytest

from fairalloc.inputs.partitions import day_ranges
from fairalloc.inputs.window import TimeWindow, last_regular_day, today
from fairalloc.runs.guards import check_input
from fairalloc.settings.output import Guards
from tests.inputs.logs import read, write

MARCH_1 = 19_783
BUSY = dict.fromkeys(range(1000, 1100), 500)


@pytest.mark.parametrize(
    ("days", "last"),
    [
        (BUSY | {today() + 1: 9000}, 1099),
        (BUSY | {1200: 3, 1201: 1, 4000: 1}, 1099),
        (BUSY | {1200: 400}, 1200),
        (BUSY | {1105: 1}, 1105),
        ({0: 1, 1000: 6, 1001: 6, 1400: 1}, 1001),
        (dict.fromkeys(range(1000, 1400, 30), 40) | {1420: 1}, 1420),
        ({1000: 2, 1400: 1}, 1400),
    ],
    ids=["future", "strays", "reopened", "quiet", "small", "monthly", "too few to tell"],
)
def test_the_last_regular_day(days, last):
    assert last_regular_day(days) == last


def test_a_file_ends_where_the_next_of_its_series_begins():
    paths = ["a/2024-03-01.csv", "a/2024-03-08.csv", "b/2024-03-02.csv", "all.csv"]
    paths += [f"year=2024/month=3/day={day}/part-{day}.csv" for day in (9, 10)]
    paths += [f"signup_date=2024-03-0{day}/x.csv" for day in (1, 2)]
    assert day_ranges([*paths, "a/2024-03-15.csv"]) == {
        paths[0]: (0, MARCH_1 + 7),
        paths[1]: (MARCH_1, MARCH_1 + 14),
        paths[4]: (0, MARCH_1 + 9),
    }


HISTORY = [f"r,p,2024-03-{day:02},1" for day in range(1, 31) for _ in range(10)]


def tripped(folder):
    stats = read(folder)[1]
    assert 0 < stats.unreadable_share < 0.05
    broken = TimeWindow.of(stats.days, None, None).broken_days(stats, max(stats.days))
    return check_input(Guards(), None, datetime.date.min, stats.unreadable_share, broken)


@pytest.mark.parametrize("line", ["r,p,2024-03-31,x", "r,p,??,1", "r,p,2024-03-31,1,5"])
@pytest.mark.parametrize("file", ["log.csv", "2024-03-31.csv", "last.csv"])
def test_a_broken_last_day_trips_the_guard(tmp_path, line, file):
    files = {"log.csv": HISTORY}
    files[file] = files.get(file, []) + [line] * 10
    for name, lines in files.items():
        write(tmp_path / name, "\n".join(["user,sku,date,price", *lines]))
    assert "max_unreadable_share" in tripped(tmp_path)[0]
    lines = ["user,sku,date,price", *HISTORY[:50], *[line.replace("31", "05")] * 10, *HISTORY[50:]]
    assert tripped(write(tmp_path / "earlier.csv", "\n".join(lines))) == []
