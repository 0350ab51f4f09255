"""How far each campaign has come, and what it costs."""

import datetime
from collections.abc import Iterator
from typing import Any

import pandas as pd

from fairalloc.analysis.overview import Overview
from fairalloc.analysis.words import Section, amount, percent, printable
from fairalloc.campaigns.pacing import tonights_need
from fairalloc.runs.run import Run
from fairalloc.text import counted

_TERMS = ["supplier", "product", "start", "end", "unit", "max_rank", "promised"]
_FIGURES = ["delivered", "shortfall", "units_sold", "launch"]
_NAMED, _SHOWN_AFTER_END = 5, datetime.timedelta(30)


def read_campaigns(run: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables ``campaigns``, by id, and ``deliveries``. Either may be empty."""
    figures = ["entries", "views", "expected_views", "cost"]
    campaigns, deliveries = (
        run.read(name).to_pandas() if run.has_table(name) else pd.DataFrame(columns=columns)
        for name, columns in (
            ("campaigns", ["campaign", *_TERMS, *_FIGURES]),
            ("deliveries", ["campaign", "day", *figures]),
        )
    )
    return (
        campaigns.astype({"launch": bool}).set_index("campaign"),
        deliveries.astype(dict.fromkeys(figures, float)),
    )


def progress(run: Run) -> pd.DataFrame:
    """Return the campaigns, but those that ended long ago, each with where it stands.

    ``due`` is what an even pace would have delivered, and ``tonight`` what tonight's lists will.
    ``cost`` is the revenue that it has taken so far, and ``share`` its part of tonight's.
    """
    (rows, deliveries), date = read_campaigns(run), run.facts.date
    rows = rows[rows["end"] >= date - _SHOWN_AFTER_END]
    tonight = deliveries[deliveries["day"] == date].set_index("campaign").reindex(rows.index)
    views, cost = rows["unit"] == "views", tonight["cost"].fillna(0)
    first, last = (rows[name].map(lambda day: (day - date).days) for name in ("start", "end"))
    # Tonight's entries count at once, but their views come tomorrow.
    elapsed = ((~views - first) / (last - first + 1)).clip(0, 1)
    spent = deliveries.groupby("campaign")["cost"].sum().reindex(rows.index, fill_value=0)
    return rows.assign(
        running=(first <= 0) & (last >= 0),
        nights_left=(last - first.clip(lower=0) + 1).clip(lower=0),
        due=rows["promised"] * elapsed,
        tonight=tonight["expected_views"].where(views, tonight["entries"]),
        # A night's revenue is a forecast for the whole horizon, but its lists serve for one day.
        nightly_cost=cost / run.facts.settings.expertise.horizon_days,
        cost=spent / run.facts.settings.expertise.horizon_days,
        share=cost / (run.facts.totals.revenue + cost.sum() or 1),
    )


def describe_campaigns(overview: Overview) -> Iterator[str]:
    """Yield the summary's lines: a count, and the running campaigns that are furthest behind."""
    if (rows := progress(overview.run)).empty or (rows := rows[rows["running"]]).empty:
        return
    signed = rows[~rows["launch"]]
    yield (
        f"Campaigns: {len(signed):,} running, and {counted(len(rows) - len(signed), 'product')} on "
        f"trial. They cost {amount(rows['nightly_cost'].sum())} today, "
        f"{percent(rows['share'].sum())} of the expected revenue."
    )
    behind = ((signed["due"] - signed["delivered"]) / signed["promised"]).nlargest(_NAMED)
    for one in signed.loc[behind.index].itertuples():
        yield (
            f"  {printable(one.Index)}: {one.delivered:,} of {one.promised:,} {one.unit}, against "
            f"{one.due:,.0f} at an even pace, for {amount(one.cost)} so far."
        )


def campaign_sections(run: Run, supplier: str | None = None) -> Iterator[Section]:
    """Yield a table of the campaigns and one of the products on trial: a `supplier`'s, or all."""
    if (rows := progress(run)).empty:
        return
    products = run.products.set_index("product_id").reindex(rows["product"]).set_axis(rows.index)
    rows = rows.assign(owner=rows["supplier"].fillna(products["supplier"]), name=products["name"])
    rows = rows if supplier is None else rows[rows["owner"] == supplier]
    for launch, own in rows.sort_values(["running", "end"], ascending=False).groupby("launch"):
        table: dict[str, Any] = {"Campaign": own.index, "Supplier": own["supplier"]}
        table = {"Name": own["name"]} if launch else table
        table |= {
            "Product": own["product"],
            "Period": [f"{one.start} to {one.end}" for one in own.itertuples()],
            "Promised": [describe_promise(one) for one in own.to_dict("records")],
            "Delivered": own["delivered"],
            "At an even pace": own["due"].round().astype(int),
            "Expected to lack": [count or None for count in own["shortfall"]],
            "Units sold": own["units_sold"],
            "Cost so far": map(amount, own["cost"]),
            "Today, as a share of all revenue": map(percent, own["share"].where(own["running"])),
        }
        said = "A cost is the expected revenue of the entries that made way, less that of the new."
        yield Section(
            "Products on trial" if launch else "Campaigns",
            [
                "Each new product gets places for a while, to show whether it sells."
                if launch
                else said
            ],
            {heading: list(values) for heading, values in table.items()},
        )


def describe_promise(terms: dict[str, Any]) -> str:
    """Write what was signed, as in "20,000 views in the top 5"."""
    where = "" if pd.isna(terms["max_rank"]) else f" in the top {terms['max_rank']:.0f}"
    return f"{terms['promised']:,} {terms['unit']}{where}"


def new_campaigns(before: Run, after: Run) -> pd.DataFrame:
    """Return the campaigns that `after` adds or changes, but for those that have ended."""
    old, new = (read_campaigns(run)[0][_TERMS] for run in (before, after))
    old = old.reindex(new.index)
    same = ((old == new) | (old.isna() & new.isna())).all(axis=1)
    return new[~same & (new["end"] >= after.facts.date)]


def quotes(before: Run, after: Run, new: pd.DataFrame) -> dict[str, Any]:
    """Quote the rest of each of the `new` campaigns, by a run `after` in which they all run."""
    if new.empty:
        return {}
    rows, found = progress(after), {}
    others = progress(before)["nightly_cost"].drop(new.index, errors="ignore").sum()
    # New campaigns answer for what they make the others dearer, or cheaper.
    added, rows = max(rows["nightly_cost"].sum() - others, 0), rows.loc[new.index]
    own = rows["nightly_cost"].clip(lower=0)
    costs = added * (own / own.sum() if own.sum() else own + 1 / len(own))
    for one in rows.fillna({"tonight": 0}).itertuples():
        possible = one.promised - one.shortfall
        left = max(possible - one.delivered + one.tonight * (one.unit == "entries"), 0)
        planned, days = 0.0, (one.end - one.start).days + 1
        for to_go in range(one.nights_left, 0, -1):  # views are paced to a little over the promise
            pace = one.promised, to_go, days, one.unit == "views"
            planned += tonights_need(left - planned, 0, *pace)
        nights = one.nights_left if one.shortfall else planned / (one.tonight or 1)
        cost = float(costs[one.Index] * nights)
        found[one.Index] = {
            "start": str(new.loc[one.Index, "start"]),
            "end": str(new.loc[one.Index, "end"]),
            "unit": one.unit,
            "max_rank": None if pd.isna(one.max_rank) else int(one.max_rank),
            "promised": one.promised,
            "possible": possible,
            "cost": cost,
            "cost_per_thousand": 1000 * cost / left if left else None,
        }
    return found
