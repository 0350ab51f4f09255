"""Put a comparison of two runs into words and tables."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from fairalloc.analysis.campaigns import describe_promise
from fairalloc.analysis.diff.compare import PARTS
from fairalloc.analysis.words import Section, amount, change, percent, signed
from fairalloc.text import counted

_SHOWN = 5
_MONEY = {
    "revenue": "Expected revenue",
    "welfare": "A typical income (welfare)",
    "low_earners": "A low earner's income",
}
_COUNTS = {"resellers": "Resellers", "products_listed": "Products listed"}
_FIFTHS = ["The poorest fifth", "The second", "The third", "The fourth", "The richest fifth"]


def describe_diff(found: Mapping[str, Any]) -> Iterator[Section]:
    """Yield the sections of ``diff``. The first has the page's title."""
    what_if, dates, runs = "campaigns" in found, found["date"], found["run_id"]
    title = f"What changed from {dates['before']} to {dates['after']}"
    sides = f"Before is the run {runs['before']}, and after is {runs['after']}."
    if what_if:
        title = f"What a change would cost on {dates['after']}"
        sides = (
            "Before is without the change of settings, and after is with. Nothing was published."
        )
    figures = {label: found[key] for key, label in (_MONEY | _COUNTS).items()}
    table = {"": list(figures)}
    for side in "before", "after":
        table[side.title()] = [amount(found[key][side] or 0) for key in _MONEY]
        table[side.title()] += [found[key][side] for key in _COUNTS]
    table["Change"] = [change(one["after"] or 0, one["before"]) for one in figures.values()]
    days = counted(found["horizon_days"]["after"], "day")
    terms = (
        f"Money is a forecast for {days}. A typical income is the resellers' geometric mean, and a "
        "tenth of them earn less than the low earner. An entry is one product on one list."
    )
    yield Section(title, [verdict(found), sides, terms], table)
    if quotes := found.get("campaigns"):
        yield _quotes(quotes)
    if warnings := found.get("warnings"):
        yield Section("What the job would warn of", warnings, {})
    yield why(found)

    fifths = dict(zip(_FIFTHS, found["incomes"], strict=True))
    losing, earners = (sum(one[key] for one in fifths.values()) for key in ("losing", "resellers"))
    said = f"Of {counted(earners, 'reseller')} with an income, {losing:,} can expect less."
    table = {"By income": _FIFTHS, "Expect less": [one["losing"] for one in fifths.values()]}
    title = "Who pays" if what_if else "The resellers in both runs"
    yield Section(title, [said], table | _revenues(list(fifths.values())))
    for side in "suppliers", "products":
        yield from _movers(side, found[side])
    rows = {name: list(map(_setting, one.values())) for name, one in found["settings"].items()}
    for name, one in found["inputs"].items():
        rows[f"Rows used of {name}"] = [f"{count or 0:,}" for count in one.values()]
    table = {"": list(rows), "Before": [one[0] for one in rows.values()]}
    table["After"] = [one[1] for one in rows.values()]
    notes = ["The settings are the same."] * (not found["settings"])
    for side, counts in found["changed"].items():
        if named := [f"{name} of {counted(n, side[:-1])}" for name, n in counts.items() if n]:
            notes.append(f"The inputs changed the {' and the '.join(named)}.")
    yield Section("Settings and inputs", notes, table)


def verdict(found: Mapping[str, Any]) -> str:
    """Say how far the revenue moved."""
    before, after = found["revenue"].values()
    if abs(after - before) < 0.005:
        return "Expected revenue is the same."
    share = f", or {percent(abs(after / before - 1))}" if before else ""
    direction = "higher" if after > before else "lower"
    return f"Expected revenue is {direction} by {amount(abs(after - before))}{share}."


def why(found: Mapping[str, Any]) -> Section:
    """Split the change in revenue into its parts."""
    lists, (before, after) = found["lists"], found["revenue"].values()
    parts = {PARTS[key]: value for key, value in found["parts"].items() if abs(value) >= 0.005}
    parts["In all"] = after - before
    said = [
        f"{lists['changed']:,} of the {counted(lists['compared'], 'list')} changed products. "
        f"Of all entries, {percent(lists['new_entries'] / max(1, lists['entries']))} are new."
    ]
    if any(found["parts"][key] for key in ("products_came", "products_went", "sold_out")):
        said.append("A product's part is net of the entries that it replaced, or that replaced it.")
    table = {"Cause": list(parts), "Revenue": list(map(signed, parts.values()))}
    table["In percent"] = [change(before + value, before) for value in parts.values()]
    return Section("Where the change comes from", said, table)


def _quotes(quotes: Mapping[str, Any]) -> Section:
    rows = quotes.values()
    said = (
        "A cost is the expected revenue that the lists give up until the campaign ends, if every "
        "night is like this one. Each night counts as one day's sales here, unlike in the "
        "forecasts above. Those leave out a campaign that starts later."
    )
    table = {
        "Campaign": list(quotes),
        "Period": [f"{one['start']} to {one['end']}" for one in rows],
        "Promised": list(map(describe_promise, rows)),
        "Can be delivered": [one["possible"] for one in rows],
        "Cost": [amount(one["cost"]) for one in rows],
        "For each thousand": [amount(one["cost_per_thousand"] or 0) for one in rows],
    }
    return Section("The campaigns' whole cost", [said], table)


def _movers(side: str, rows: Mapping[str, Any]) -> Iterator[Section]:
    gains = {name: one["revenue"]["after"] - one["revenue"]["before"] for name, one in rows.items()}
    order = sorted(gains, key=gains.__getitem__, reverse=True)
    if names := [
        n for n in dict.fromkeys(order[:_SHOWN] + order[-_SHOWN:]) if abs(gains[n]) > 0.005
    ]:
        table = {side[:-1].title(): names, "Name": [rows[name].get("name") for name in names]}
        for when in "before", "after":
            table[f"Entries {when}"] = [rows[name]["entries"][when] for name in names]
        table |= _revenues([rows[name]["revenue"] for name in names])
        yield Section(f"The {side} that gain and lose most", [], table)


def _revenues(pairs: list[Mapping[str, float]]) -> dict[str, list[Any]]:
    return {
        "Revenue before": [amount(one["before"]) for one in pairs],
        "Revenue after": [amount(one["after"]) for one in pairs],
        "Change": [signed(one["after"] - one["before"]) for one in pairs],
        "In percent": [change(one["after"], one["before"]) for one in pairs],
    }


def _setting(value: Any) -> str:
    return "not set" if value is None else value if isinstance(value, str) else json.dumps(value)
