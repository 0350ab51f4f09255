"""What a file's path says of its rows."""

import contextlib
import datetime
import re
import urllib.parse
from collections import defaultdict
from collections.abc import Iterable

from fairalloc.inputs.roles import plain_name
from fairalloc.inputs.values.times import day_number

_DATE = re.compile(r"(?<!\d)(20\d\d)[-/_]?([01]\d)[-/_]?([0-3]\d)(?!\d)")
_NESTED_DATE = re.compile(r"year=(\d{4})/month=(\d\d?)/day=(\d\d?)(?=/)")
# Partition keys that bound their rows' times, as order_date does and signup_date doesn't.
_EVENT_KEY = re.compile(
    r"(?:order|purchase|invoice|event|click|sales?|created|ingest(?:ion)?|load|export|partition|p)?"
    r"(?:date|day|dt|ds|time|timestamp|at)(?:key)?"
)


def folder_values(path: str) -> dict[str, str]:
    """Return the columns that folders such as ``date=2024-03-01`` stand for."""
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    values = {
        name: urllib.parse.unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, value in pairs
    }
    if {"year", "month", "day"} <= values.keys():
        values["date"] = "-".join(values.pop(part).zfill(2) for part in ("year", "month", "day"))
    elif "dt" in values:
        values.setdefault("date", values["dt"])
    return values


def day_in_path(path: str) -> int | None:
    """Return the last date that a file's folders or name hold."""
    return _last_date(f"{folder_values(path).get('date')} {path}")[1]


def _last_date(text: str) -> tuple[str, int | None]:
    """Return what comes before the last date in `text`, and that date."""
    for found in reversed(list(_DATE.finditer(text))):
        with contextlib.suppress(ValueError):
            return text[: found.start()], day_number(datetime.date(*map(int, found.groups())))
    return text, None


def day_ranges(paths: Iterable[str]) -> dict[str, tuple[int, int]]:
    """Return, for the files whose paths tell, the first and the last day that they can hold.

    A file named for a day may hold the week or month that starts or ends then, so it reaches to its
    neighbours in the series. The last of a series has no end, and is left out.
    """
    series: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for path in paths:
        dated = _NESTED_DATE.sub(lambda m: "date={}-{:0>2}-{:0>2}".format(*m.groups()), path)
        before, day = _last_date(dated)
        key, named, _ = before.rpartition("/")[2].partition("=")
        if day is not None and (not named or _EVENT_KEY.fullmatch(plain_name(key))):
            series[before][day].append(path)
    found: dict[str, tuple[int, int]] = {}
    for by_day in series.values():
        days = [0, *sorted(by_day)]
        for previous, day, following in zip(days, days[1:], days[2:], strict=False):
            found |= dict.fromkeys(by_day[day], (previous, following))
    return found
