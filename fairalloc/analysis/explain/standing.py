"""Sentences on its bounds that serve a product and a supplier alike."""

from collections.abc import Iterator

import pandas as pd

from fairalloc.analysis.market import Market
from fairalloc.analysis.words import amount, describe_shortfall, frame_table, number, percent
from fairalloc.runs.run import Run


def describe_limits(row: pd.Series) -> str:
    """Put the floor and the ceiling in a row of a `Market` into words."""
    most = "no ceiling" if pd.isna(row["ceiling"]) else f"a ceiling of {row['ceiling']:,.0f}"
    return f"a floor of {row['floor']:,.0f} and {most}"


def describe_price(market: Market, price: float) -> str:
    """Write a price in money, and as a share of one list's."""
    money = market.money(price)
    return f"about {amount(money)}, or {percent(money / (market.income or 1))} of an average income"


def describe_floor(market: Market, side: str, name: str, row: pd.Series) -> Iterator[str]:
    """Yield lines on what gave way for a product or a supplier, and on its turns."""
    if row["derived_floor"] > row["floor"]:
        yield (
            f"Its derived floor of {row['derived_floor']:,.0f} gave way to a ceiling, a rule or "
            "stock."
        )
    for one in market.shortfalls:
        if one.id == name and (one.promise == "min_entries") == (side == "supplier"):
            yield f"Stock came first: {describe_shortfall(one)}."
    if pd.notna(row["owed"]):
        yield (
            f"Its floor before rounding is {number(row['unrounded_floor'])}, and it has "
            f"{'a' if row['floor'] > row['unrounded_floor'] else 'no'} turn in this run. It was "
            f"owed {row['owed_before']:.2f} of a place, and is now owed {row['owed']:.2f}."
        )


def describe_arms(run: Run, side: str, name: str) -> Iterator[str]:
    """Yield a paragraph on each arm's share of a product or supplier, if there are arms."""
    if run.facts.arms:
        stored, shown = ("resellers", "lists") if side == "product" else ("entries", "entries")
        rows = run.read(f"arms/{side}s").to_pandas()
        own = rows[rows[f"{side}_id"] == name].rename(
            columns={stored: shown, f"min_{stored}": "floor", f"max_{stored}": "ceiling"}
        )
        table = frame_table(own, "arm", shown, "floor", "ceiling", "utility")
        yield f"Each arm of the experiment has its share, and the costs are the control's:\n{table}"
