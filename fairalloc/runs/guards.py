"""Notice a run that is valid but probably rests on broken input."""

import datetime
import json
from collections.abc import Mapping
from typing import Any

from fairalloc.settings.output import Guards
from fairalloc.settings.secrets import redact_settings

# Changing these moves expected revenue by design: exposure_share alone can halve it.
_REVENUE_SECTIONS = ("allocation", "expertise", "clusters", "rules")


def check_input(
    guards: Guards, date: datetime.date | None, last_day: datetime.date, unreadable_share: float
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
    """
    sentences = []
    if date is not None and guards.max_stale_days is not None:
        silent = (date - last_day).days - 1
        if silent > guards.max_stale_days:
            sentences.append(
                f"The input is stale: the last purchase is on {last_day}, which leaves "
                f"{silent:,} day{'s' * (silent != 1)} without any before {date} "
                f"(guards.max_stale_days = {guards.max_stale_days})."
            )
    if guards.max_unreadable_share is not None and unreadable_share > guards.max_unreadable_share:
        sentences.append(
            f"{unreadable_share:.1%} of the input's rows could not be read "
            f"(guards.max_unreadable_share = {guards.max_unreadable_share:g})."
        )
    return sentences


def check_totals(
    guards: Guards,
    totals: Mapping[str, Any],
    settings: Mapping[str, Any],
    date: datetime.date,
    previous: Mapping[str, Any] | None,
) -> list[str]:
    """Return a sentence for each total that fell too far against the current run.

    A backfill is not compared, as it won't be served. Nor is revenue once the settings that
    drive it have changed.

    Parameters
    ----------
    totals, settings, date
        As in the new run's manifest. Totals that are not known yet may be left out.
    previous
        The current run's manifest, if there is one.
    """
    if previous is None or date < datetime.date.fromisoformat(previous["date"]):
        return []
    limits = [
        ("resellers", "The number of resellers", "max_reseller_fall", ",.0f"),
        ("products", "The number of products", "max_product_fall", ",.0f"),
    ]
    if not _revenue_settings_changed(settings, previous.get("settings", {})):
        limits.append(("revenue", "Expected revenue", "max_revenue_fall", ",.2f"))
    sentences = []
    for total, subject, setting, style in limits:
        limit, now, before = (
            getattr(guards, setting),
            totals.get(total),
            previous["totals"].get(total),
        )
        if limit is None or now is None or not before:
            continue
        if (fall := (before - now) / before) > limit:
            sentences.append(
                f"{subject} fell by {fall:.1%}, from {before:{style}} in run "
                f"{previous['run_id']} to {now:{style}} (guards.{setting} = {limit:g})."
            )
    return sentences


def check_change(
    guards: Guards,
    change: Mapping[str, Any] | None,
    date: datetime.date,
    previous: Mapping[str, Any] | None,
) -> list[str]:
    """Return a sentence if the manifest's `change` rewrites too much of the current run."""
    limit, share = guards.max_changed_share, change and change["changed_share"]
    if limit is None or not share or share <= limit or not previous or str(date) < previous["date"]:
        return []
    return [
        f"{share:.1%} of the list entries would be new since run {previous['run_id']} "
        f"(guards.max_changed_share = {limit:g})."
    ]


def _revenue_settings_changed(settings: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    new = json.loads(json.dumps(redact_settings(settings), default=str))
    # A key that only one side has came with an upgrade, not from the user.
    return any(
        value != (stored.get(section) or {}).get(key, value)
        for section in _REVENUE_SECTIONS
        for key, value in (new.get(section) or {}).items()
    )
