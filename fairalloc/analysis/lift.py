"""What a run says of repeats and of lift, for the summary, the report and ``explain``."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.analysis.overview import Overview
from fairalloc.analysis.words import number, percent
from fairalloc.inputs.values.times import day_number
from fairalloc.lift.fatigue import WEEK, Fatigue
from fairalloc.lift.kinds import WEEKS
from fairalloc.runs.facts import Lift
from fairalloc.runs.run import Run
from fairalloc.runs.tables import flatten
from fairalloc.settings.experiment import CONTROL
from fairalloc.text import counted


def describe_lift(overview: Overview) -> Iterator[str]:
    """Say how much of the lists is repeats, what the lists caused, and which factors are used."""
    facts, metrics = overview.facts, overview.metrics
    if "repeat_share" in metrics:
        yield (
            f"Repeats: {percent(metrics['repeat_share'])} of the entries are products that their "
            f"reseller has sold. Lists with nothing new: {metrics['lists_of_only_repeats']:,.0f}."
        )
    if (lift := facts.lift) is None:
        return
    if caused := lift.caused:
        days = counted(round(lift.weeks_measured * WEEK), "day")
        yield (
            f"Caused revenue: in {days}, listing added {caused.revenue:,.0f} (95% interval: "
            f"{caused.low:,.0f} to {caused.high:,.0f}) of the {caused.out_of:,.0f} that the tested "
            "pairs earned."
        )
    for arm in facts.arms_with_lists:
        if (own := facts.settings_of(arm).lift).in_force:
            factors = lift.factors[arm or CONTROL]
            yield (
                f"Lift{f' in the arm {arm}' * bool(arm)}, "
                f"{'as measured' if lift.learned and own.learns else 'as set'}: against 1 for a "
                f"new product, a repeat counts {number(round(factors[len(WEEKS)], 2))}, and a new "
                f"product that was ignored for a week {number(round(factors[1], 2))}."
            )
    if lift.test_start and not lift.learned:
        yield _waiting(lift)


def _waiting(lift: Lift) -> str:
    if lift.weeks_to_go is None:
        return (
            "Too few withheld pairs of new products sell to measure the lift. Raise lift.withhold, "
            "or set it to 0 and keep the fixed factors."
        )
    return (
        f"The lift should be measured in about {counted(lift.weeks_to_go, 'more week')}, and "
        "sooner if listing does much."
    )


def lift_of_pairs(run: Run, row: pa.Table, arm: str | None) -> pd.DataFrame:
    """Return for one row of ``model/resellers`` each product's ``lift``, and what makes it.

    ``rested_lift`` is what it would be without the ``weeks_ignored``.
    """
    [lift], size = run.model.lift(row), len(run.model.revenue)
    repeat, weeks, rested = np.zeros(size, bool), np.zeros(size, int), lift
    if "sold" in row.column_names:
        repeat[flatten(row["sold"], int)] = True
    if run.facts.lift and (factors := run.facts.lift.factors.get(arm or CONTROL)):
        shown, *state = (flatten(row[f"shown{end}"], int) for end in ("", "_weeks", "_since"))
        weeks[shown] = Fatigue(*state).weeks_ignored(day_number(run.facts.date))
        rested = np.where(repeat, factors[len(WEEKS)], factors[0]).astype(np.float32)
    columns = {"lift": lift, "repeat": repeat, "weeks_ignored": weeks, "rested_lift": rested}
    return pd.DataFrame(columns, run.model.product_ids)
