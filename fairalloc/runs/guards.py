"""Notice a run that is valid but probably rests on broken input."""

import datetime
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from fairalloc.errors import FairallocError
from fairalloc.runs.facts import Facts, RunningExperiment
from fairalloc.runs.tables import StoredTables
from fairalloc.settings.effects import Effect, changed
from fairalloc.settings.output import Guards
from fairalloc.text import counted

# A rise in expected revenue by more than this share is warned of, even with no guard on it.
_REVENUE_JUMP = 0.5
_PRODUCTS_NAMED = 5


def check_input(
    guards: Guards,
    date: datetime.date | None,
    last_day: datetime.date,
    unreadable_share: float,
    broken_days: Mapping[str, float] | None = None,
) -> list[str]:
    """Return a sentence for each guard on the input that trips.

    Parameters
    ----------
    date
        The ``--date`` given. Without one, no log is stale.
    last_day
        The day of the last purchase used.
    unreadable_share
        The share of the input's rows that could not be read.
    broken_days
        The same for the last days of each log, in which a long history would hide a fault.
    """
    sentences = []
    if date is not None and guards.max_stale_days is not None:
        silent = (date - last_day).days - 1
        if silent > guards.max_stale_days:
            sentences.append(
                f"The input is stale: the last purchase is on {last_day}, which leaves "
                f"{counted(silent, 'day')} without any before {date} "
                f"(guards.max_stale_days = {guards.max_stale_days})."
            )
    shares = {"input's rows": unreadable_share}
    shares |= {f"rows of {which}": share for which, share in (broken_days or {}).items()}
    for rows, share in shares.items():
        if guards.max_unreadable_share is not None and share > guards.max_unreadable_share:
            sentences.append(
                f"{share:.1%} of the {rows} could not be read "
                f"(guards.max_unreadable_share = {guards.max_unreadable_share:g})."
            )
            break
    return sentences


def check_totals(
    guards: Guards,
    totals: Mapping[str, Any],
    settings: Mapping[str, Any],
    date: datetime.date,
    previous: Facts | None,
) -> list[str]:
    """Return a sentence for each total that fell too far against the current run.

    A backfill is not compared, as it won't be served. Nor is revenue once the settings that
    drive it have changed.

    Parameters
    ----------
    totals, settings, date
        As in the new run's manifest. Totals that are not known yet may be left out.
    previous
        The current run's, if there is one.
    """
    if previous is None or date < previous.date:
        return []
    limits = [
        ("resellers", "The number of resellers", "max_reseller_fall", ",.0f"),
        ("products", "The number of products", "max_product_fall", ",.0f"),
    ]
    if not changed(Effect.REVENUE, settings, previous.stored_settings):
        limits.append((*_revenue_figure(previous), "max_revenue_fall", ",.2f"))
    sentences = []
    for total, subject, setting, style in limits:
        limit, now = getattr(guards, setting), totals.get(total)
        before = getattr(previous.totals, total)
        if limit is None or now is None or not before:
            continue
        if (fall := (before - now) / before) > limit:
            sentences.append(
                f"{subject} fell by {fall:.1%}, from {before:{style}} in run "
                f"{previous.run_id} to {now:{style}} (guards.{setting} = {limit:g})."
            )
    return sentences


def compare_with_current(
    guards: Guards,
    manifest: Mapping[str, Any],
    date: datetime.date,
    previous: StoredTables | None,
    products: pa.Table,
) -> tuple[list[str], list[str]]:
    """Hold a new run against the current one. Return the guards that trip, and the warnings.

    Parameters
    ----------
    manifest, date, products
        The new run's. The manifest needs ``settings``, ``totals``, ``change`` and ``experiment``.
    previous
        The current run, if there is one.
    """
    if previous is None or date < previous.facts.date:
        return [], []
    earlier, totals = previous.facts, dict(manifest["totals"])
    causes = changed(Effect.REVENUE, manifest["settings"], earlier.stored_settings)
    share, limit = (manifest.get("change") or {}).get("changed_share"), guards.max_changed_share
    running = manifest.get("experiment")
    # New arms move revenue and rewrite lists by design.
    if _arms_changed(running and RunningExperiment.model_validate(running), earlier.experiment):
        causes.append("the experiment")
        totals["revenue"] = totals["upper_bound"] = share = None
    tripped = check_totals(guards, totals, manifest["settings"], date, earlier)
    if limit is not None and share and share > limit:
        tripped.append(
            f"{share:.1%} of the list entries would be new since run {earlier.run_id} "
            f"(guards.max_changed_share = {limit:g})."
        )

    if bool(manifest.get("lift")) != bool(earlier.lift):  # the two figures then differ by design
        return tripped, []
    name, subject = _revenue_figure(earlier)
    now, before = manifest["totals"][name], getattr(earlier.totals, name)
    rise, limit = (now - before) / before if before else 0.0, guards.max_revenue_rise
    jump = (
        f"{subject} rose by {rise:,.1%}, from {before:,.2f} in run {earlier.run_id} to {now:,.2f}"
    )
    if limit is not None and rise > limit and not causes:
        rises = _largest_rises(products, previous)
        return [*tripped, f"{jump} (guards.max_revenue_rise = {limit:g}).{rises}"], []
    if rise <= _REVENUE_JUMP:
        return tripped, []
    advice = "Check that no price or commission has changed its unit."
    if causes:
        advice = f"That may come from the change of {', '.join(causes)}."
    return tripped, [f"{jump}.{_largest_rises(products, previous)} {advice}"]


def _revenue_figure(run: Facts) -> tuple[str, str]:
    """Return the total that shows broken prices or forecasts, and its name in a sentence.

    Lift moves expected revenue by design, week after week. The bound on Nash welfare is then that
    of the best lists without the lift, so only the inputs move it.
    """
    if run.lift:
        return "upper_bound", "The worth of a typical reseller's best products"
    return "revenue", "Expected revenue"


def _arms_changed(new: RunningExperiment | None, old: RunningExperiment | None) -> bool:
    """Tell whether an experiment has started or ended, or its arms have changed."""
    if not new or not old or (new.name, new.arms.keys()) != (old.name, old.arms.keys()):
        return bool(new or old)
    return any(
        arm.lists != old.arms[name].lists
        or changed(Effect.REVENUE, arm.stored_settings, old.arms[name].stored_settings)
        for name, arm in new.arms.items()
    )


def _largest_rises(products: pa.Table, previous: StoredTables) -> str:
    """Name the products whose expected revenue rose most, if the previous run can be read."""
    columns = ["product_id", "revenue", "utility"]
    try:
        old = previous.read("products", columns).to_pandas().set_index("product_id")
    except FairallocError:  # a damaged run must not stop its replacement
        return ""
    new = products.select(columns).to_pandas().set_index("product_id")
    old = old.reindex(new.index)
    rises = new["utility"] - old["utility"].fillna(0)
    # A product that has merely gained lists is not worth naming beside the real causes.
    largest = rises[rises >= rises.max() / 10].nlargest(_PRODUCTS_NAMED)

    def describe(product: str) -> str:
        then, now = old.at[product, "revenue"], new.at[product, "revenue"]
        unit = "new" if pd.isna(then) else f"{now:,.6g} a unit, was {then:,.6g}"
        return f"{product!r} (+{rises[product]:,.2f}; {unit})"

    return f" The largest rises: {', '.join(map(describe, largest.index))}."
